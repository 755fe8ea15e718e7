"""Microscopy series: their sections and tiles, as each kind of microscope leaves them."""
