"""U-Nets for tracer pixels and cell bodies: their files, their training and tiled inference."""
