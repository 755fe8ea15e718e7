"""Structural MRI."""
