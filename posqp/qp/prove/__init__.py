"""The checker, which has the last word. It trusts the rows and the arithmetic, and no solver."""
