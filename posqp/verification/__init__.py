"""Judging others' answers, formulas and saved results."""
