"""Affine and diffeomorphic registration, its quality, and population averages."""
