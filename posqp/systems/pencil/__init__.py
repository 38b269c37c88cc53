"""The Weierstrass form of a pencil."""
