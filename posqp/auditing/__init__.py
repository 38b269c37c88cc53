"""The papers' claims, each confirmed or refuted by computation."""
