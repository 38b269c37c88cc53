"""The fewest steps, the least time, and proofs that there is neither."""
