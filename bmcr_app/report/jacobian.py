"""The picture of where a warp swells and shrinks tissue."""

from __future__ import annotations

import numpy as np
from matplotlib.colors import LogNorm

from bmcr_app.core.volume import Volume
from bmcr_app.report.page import Picture
from bmcr_app.report.panels import caption, dark_panels, scale_bar
from bmcr_app.report.volumes import CUTS, around_regions, show
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.transforms import Transform
from bmcr_app.spaces.volume_change import jacobian_map, map_grid

_FULL_COLOUR = 3
_CAPTION = (
    "The Jacobian determinant of the warp in the same planes, relative to that of the whole brain. Red means that this "
    "brain has more tissue than the template, and blue less. Outside the ventricles, healthy brains rarely differ "
    "twofold: such a value usually marks torn or missing tissue, or an artefact that the registration has matched."
)


def jacobian_picture(transform: Transform, regions: Volume, moved: Volume) -> Picture:
    """Within the template's `regions`, where the `moved` image has data. `transform` is the one that moved it."""
    lattice = map_grid(regions.crop(around_regions(regions)).canonical().grid)
    cuts = []
    for axis, share in CUTS:
        index = int(share * lattice.shape[axis])
        plane = lattice.crop(tuple(slice(index, index + 1) if other == axis else slice(None) for other in range(3)))
        points, change = plane.points(), jacobian_map(transform, plane)
        shown = (sample_nearest(regions, points) > 0) & (sample_nearest(moved, points) != 0)
        cuts.append(change.with_data(np.ma.masked_array(change.data.clip(1e-3), ~shown)))
    tissue = np.concatenate([np.ma.compressed(one.data) for one in cuts])
    whole = float(tissue.mean()) if tissue.size else 1.0

    figure, axes = dark_panels(1, len(CUTS), 1.3)
    norm = LogNorm(1 / _FULL_COLOUR, _FULL_COLOUR)
    for panel, (axis, _), one in zip(axes[0], CUTS, cuts, strict=True):
        show(panel, one.data.squeeze(axis).T / whole, one, axis, cmap="RdBu_r", norm=norm)
        caption(panel, f"{'xyz'[axis]} = {one.grid.centre[axis]:z.1f}")
    scale_bar(axes[0, 0])
    bar = figure.colorbar(axes[0, 0].images[0], cax=figure.add_axes((0.81, 0.09, 0.17, 0.03)), orientation="horizontal")
    bar.set_ticks([1 / 3, 1 / 2, 1, 2, 3], labels=["1/3", "1/2", "1", "2", "3"])
    bar.minorticks_off()
    bar.ax.tick_params(colors="white", labelsize=7)
    return Picture.of(figure, _CAPTION)
