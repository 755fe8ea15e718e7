"""Geometry, volumes and errors: what every other package shares."""
