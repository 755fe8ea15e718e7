"""Mounted sections: their alignment, their reconstruction in 3D, and the cells on them.

The `stage` is the frame in which sections are stacked: depth, row and column in mm. A `bend` is a section's in-plane
displacement field.
"""
