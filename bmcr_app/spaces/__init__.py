"""Transforms, templates and atlases."""
