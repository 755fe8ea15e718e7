"""Diffusion MRI: its models and tractogram, the connectomes, and each injection's streamlines against its tracer."""
