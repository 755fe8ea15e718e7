"""Where in the cortex's depth the cells of a retrograde injection lie."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.simulate.microscope import look_up
from bmcr_app.simulate.phantom import Phantom
from bmcr_app.simulate.projection import Projection

_LAYER_4 = 0.5
_SOURCE_IN_RADII = 2.5
_FEEDFORWARD_BELOW, _FEEDBACK_ABOVE = 0.65, 0.35


def relative_depth(anatomy: Phantom) -> Volume:
    """From 0 at the pia to 1 at what lies beneath the cortex, by the distances to both."""
    brain, spacing = anatomy.brain.data, anatomy.brain.grid.spacing
    to_pia, to_white = (ndimage.distance_transform_edt(way, spacing) for way in (brain, anatomy.cortex.data | ~brain))
    return anatomy.brain.with_data(to_pia / (to_pia + to_white))


def layer_names(depth: Volume, points: Array) -> Array:
    return np.where(look_up(depth, points) < _LAYER_4, "supragranular", "infragranular")


def source_cortex(anatomy: Phantom, projection: Projection, depth: Volume) -> Volume:
    """Cortex projects back from where the axons of `projection` end: by turns from its upper and its deep layers."""
    points, cortex = anatomy.cortex.grid.to_world(np.argwhere(anatomy.cortex.data)), anatomy.cortex.data.copy()
    distances = np.array([np.linalg.norm(points - place, axis=1) for place in (projection.centre, *projection.targets)])
    source, depths = distances.argmin(axis=0), depth.data[cortex]
    in_layer = np.where(source % 2, depths < _FEEDFORWARD_BELOW, depths > _FEEDBACK_ABOVE) | (source == 0)
    cortex[anatomy.cortex.data] = in_layer & (distances.min(axis=0) < _SOURCE_IN_RADII * projection.radius_mm)
    return anatomy.cortex.with_data(cortex)
