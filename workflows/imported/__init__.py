"""Tracer maps that were made elsewhere, and already lie in a template."""
