"""How a flat map is rotated for display. Stored coordinates never change."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array

_SNAP_DEGREES = 10
"""A map that is so near to a quarter turn takes it, and its pixels stay square to the page."""
_NO_HEIGHT = 1e-6


def page_axes(flat: Array, points: Array, midline_mm: float) -> Array:
    """Find the rotation that makes a flat map look like its hemisphere in lateral view (orthogonal Procrustes).

    Dorsal is then up, and anterior is to the left in a left hemisphere and to the right in a right one. A map that was
    stored as seen from the white matter is also mirrored.

    Parameters
    ----------
    flat, points
        Positions on the flat map (n, 2), and the same in the template (n, 3), in mm.
    midline_mm
        The x of the midsagittal plane.

    Returns
    -------
    An orthogonal matrix (2, 2) that takes flat x and y to the page's right and up.
    """
    x, y, z = points.astype(float).T
    lateral = np.abs(x - midline_mm) ** 4  # the medial wall is seen from behind, and must hardly count
    view = np.column_stack([np.sign(x.mean() - midline_mm) * y, z])
    covariance = (lateral * (view - np.average(view, axis=0, weights=lateral)).T) @ flat
    mirror = np.diag([-1.0 if np.linalg.det(covariance) < -_NO_HEIGHT * (covariance**2).sum() else 1.0, 1.0])
    (a, b), (c, d) = covariance @ mirror
    degrees = round(float(np.degrees(np.arctan2(c - b, a + d))))
    quarter = 90 * round(degrees / 90)
    angle = np.radians(quarter if abs(degrees - quarter) <= _SNAP_DEGREES else degrees)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).round(12) @ mirror
