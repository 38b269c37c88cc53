"""Problem files, matrix files and saved results."""
