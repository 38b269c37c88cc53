"""Continuous time: the closed form, and answers that hold for all inputs, not only for held ones."""
