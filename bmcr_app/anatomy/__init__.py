"""Structural MRI: bias correction, brain extraction and the magnetisation transfer ratio."""
