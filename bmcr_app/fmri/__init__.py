"""Functional MRI: motion, cleaning, resting correlations and the linear model of a task."""
