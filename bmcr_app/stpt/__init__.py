"""Serial two-photon tomography: flat-field correction, stitching, injection sites, tracer maps and cell counts.

A *canvas* is the grid that all stitched sections of a brain share, indexed (section, row, column), and a *slot* is a
section's index in it. A *bin* is a square of about 50 µm within a section. The *ground* is the embedding agar.
"""
