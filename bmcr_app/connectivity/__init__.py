"""Measures of connectivity: region tables, FLNe, structural connectomes and their comparison with tracer."""
