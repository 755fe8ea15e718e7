"""The streamlines of an injection: those that touch its site."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Grid
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir
from bmcr_app.diffusion.tracking import touching
from bmcr_app.spaces.midline import upright_grid
from bmcr_app.spaces.resample import Resampler
from bmcr_app.spaces.transforms import TransformPair

_ROOM = 1.5
"""A warp may bulge beyond the corners of the site's box."""


def _resample_site(site: Volume, to_tractogram: TransformPair, spacing_mm: float) -> Volume:
    """On a small grid of its own."""
    site = site.crop(bounding_box(site.data, 2))
    corners = to_tractogram.transform_points(site.grid.corners)
    box = np.diag([*(_ROOM * np.ptp(corners, axis=0)), 1])
    box[:3, 3] = corners.mean(axis=0)
    grid = upright_grid(Grid((1, 1, 1), box), spacing_mm)
    everywhere = site.with_data(np.ones(site.data.shape, np.float32))
    return Resampler(everywhere, grid, to_tractogram.moving_to_fixed).mask(site)


def select_streamlines(
    workdir: MrtrixWorkdir, tractogram: Path, site: Volume, to_tractogram: TransformPair, spacing_mm: float
) -> Iterator[Streamlines]:
    """Select the streamlines that pass through a mask which lies in another space.

    Parameters
    ----------
    workdir : MrtrixWorkdir
        It must last until all streamlines have been taken.
    tractogram : Path
        A `.tck` file.
    site : Volume of bool
        An empty one selects nothing.
    to_tractogram : TransformPair
        With the site's space as the moving one.
    spacing_mm : float
        The voxel size of the tractography. The site is sampled twice as finely.

    Yields
    ------
    Streamlines
        Batches, in the site's space.
    """
    if not site.data.any():
        return
    back = to_tractogram.inverse()
    for batch in touching(workdir, tractogram, _resample_site(site, to_tractogram, spacing_mm / 2)):
        yield batch.with_points(back.transform_points(batch.points))
