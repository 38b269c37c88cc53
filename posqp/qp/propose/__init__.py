"""The solvers. Nothing that they give is believed until the checker has accepted it."""
