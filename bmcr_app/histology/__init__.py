"""Mounted sections: their alignment, their reconstruction in 3D, and the cells on them."""
