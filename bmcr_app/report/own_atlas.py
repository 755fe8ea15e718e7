"""An atlas on the brain that it was fitted to: coronal sections under thin outlines, with the regions' acronyms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from scipy import ndimage

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.panels import brightest, caption, dark_panels, outline, scale_bar
from bmcr_app.report.volumes import cut, extent_of, show

_CORONAL = 1
_ROWS, _COLUMNS = 3, 2
_OUTLINE = "#ffb000c0"
_THIN = 0.4
_LETTERS_ACROSS = 90
"""So many letters of a name span a panel."""
_LONGEST_NAME = 10


def _name_regions(panel: Any, labels: Array, extent: list[float], names: Mapping[int, str]) -> None:
    """Each region once, at its deepest point, if its name fits there. The left is kept clear where it can be."""
    pixel = np.diff(extent)[[2, 0]] / labels.shape
    interior = ndimage.minimum_filter(labels, 3, mode="constant") == ndimage.maximum_filter(labels, 3, mode="constant")
    depth = ndimage.distance_transform_edt(interior, sampling=pixel) + pixel.min()
    depth[:, : labels.shape[1] // 2] *= 0.8
    letter = (extent[1] - extent[0]) / _LETTERS_ACROSS
    for index in np.unique(labels).tolist():
        name = names.get(index, "")
        place = np.unravel_index(np.argmax(depth * (labels == index)), labels.shape)
        if 0 < len(name) <= _LONGEST_NAME and depth[place] > letter * max(1, 0.35 * len(name)):
            y, x = (np.add(place, 0.5) * pixel) + (extent[2], extent[0])
            style = {"color": "white", "fontsize": 6.5, "path_effects": [withStroke(linewidth=1.2, foreground="black")]}
            panel.text(x, y, name, ha="center", va="center", parse_math=False, **style)


def atlas_figure(image: Volume, labels: Volume, names: Mapping[int, str]) -> Figure:
    """Coronal cuts from front to back, through the part that has regions. Both volumes are on one grid."""
    box = bounding_box(labels.data != 0, np.array(labels.data.shape) // 30)
    image, labels = (volume.crop(box).canonical() for volume in (image, labels))
    extent, white = extent_of(image, _CORONAL), 1.1 * brightest(image.data)
    figure, axes = dark_panels(_ROWS, _COLUMNS, min(1.0, (extent[3] - extent[2]) / (extent[1] - extent[0])))
    along = image.grid.corners[:, _CORONAL]
    for panel, at in zip(axes.flat, np.linspace(along.max(), along.min(), axes.size + 4)[2:-2], strict=True):
        regions = cut(labels, _CORONAL, at)
        show(panel, cut(image, _CORONAL, at), image, _CORONAL, vmin=0, vmax=white)
        outline(panel, regions, extent, _OUTLINE, _THIN)
        _name_regions(panel, regions, extent, names)
        caption(panel, f"y = {at:z.1f} mm")
    scale_bar(axes[0, 0])
    return figure


def atlas_part(atlas: str, image: Volume, labels: Volume, acronyms: Mapping[int, str]) -> Part | None:
    """None if no region has reached the imaged volume."""
    if not labels.data.any():
        return None
    text = (
        f"Coronal planes of the brain as it was imaged, with the borders of the atlas {atlas}. The borders should "
        "follow the brain's surface, its ventricles and the edges of its fibre tracts."
    )
    picture = Picture.of(atlas_figure(image, labels, acronyms), text)
    return Part(f"Atlas {atlas} on this brain", pictures=[picture], view=View("2PE", anatomy="background"))
