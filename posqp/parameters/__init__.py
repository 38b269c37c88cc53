"""Answers for a whole range of a parameter, for all targets, and in symbols."""
