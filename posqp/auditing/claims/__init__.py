"""One module for each paper."""
