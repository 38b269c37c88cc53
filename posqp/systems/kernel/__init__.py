"""The matrix functions of a continuous system."""
