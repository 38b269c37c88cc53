"""Results for people: the terminal, plots, pages and tables."""
