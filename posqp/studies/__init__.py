"""Questions that take many solves, or that judge an answer from elsewhere."""
