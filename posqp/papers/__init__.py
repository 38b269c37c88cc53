"""The papers' closed form, and each paper's conditions with their sources."""
