"""Contrasts between animals: ratios with their intervals, and p corrected over all regions by permutation."""
