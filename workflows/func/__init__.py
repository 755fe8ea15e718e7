"""Functional MRI: each BOLD run, and the runs of one task together."""
