"""An injection's streamlines paired with its tracer, by voxel and by region, ready to be scored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bmcr_app.connectivity.agreement import TracerAgreement
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume

RegionValues = Mapping[tuple[int, str], float]
"""By a region's id and its hemisphere, L or R."""


@dataclass(frozen=True, eq=False)
class PairedMaps:
    """Maps on one grid. `imaged`, `tracked` and `site` are shares of each voxel.

    `tracer` is a density from 0 to 1, and `streamlines` the mm in each mm³ over the number of streamlines.
    """

    tracer: Volume
    streamlines: Volume
    imaged: Volume
    tracked: Volume
    site: Volume


def compare_voxels(
    maps: PairedMaps, centre: Array, *, smoothing_mm: float, tracer_threshold: float, least_share: float
) -> tuple[TracerAgreement, Volume]:
    """Pair streamline density with tracer density, wherever both were measured outside the injection site.

    Parameters
    ----------
    maps : PairedMaps
    centre : ndarray, shape (3,)
        The injection's, in RAS mm.
    smoothing_mm : float
        The Gaussian σ by which streamline density is smoothed.
    tracer_threshold : float
        The density from which a voxel has tracer.
    least_share : float
        The share of the streamlines that must pass through a voxel to reach it.

    Returns
    -------
    comparison : TracerAgreement
    compared : Volume of bool
        The voxels that the comparison holds, in their order.
    """
    grid = maps.tracer.grid
    compared = (maps.imaged.data > 0.5) & (maps.tracked.data > 0.5) & (maps.site.data == 0)
    tracer = maps.tracer.data[compared]
    streamlines = ndimage.gaussian_filter(maps.streamlines.data, smoothing_mm / grid.spacing)[compared]
    passing_share = streamlines * grid.voxel_volume ** (2 / 3)
    comparison = TracerAgreement(
        level="voxel",
        tracer=tracer,
        streamlines=streamlines,
        has_tracer=tracer >= tracer_threshold,
        has_streamlines=passing_share >= least_share,
        distance_mm=np.linalg.norm(grid.to_world(np.argwhere(compared)) - centre, axis=1),
    )
    return comparison, Volume(compared, grid.affine)


def region_distances(labels: Volume, midline: float, centre: Array) -> RegionValues:
    """The mm from a point to the centre of mass of each region, in each hemisphere."""
    points = labels.grid.to_world(np.argwhere(labels.data))
    on_right = points[:, 0] >= midline
    codes, region = np.unique(2 * labels.data[labels.data != 0].astype(int) + on_right, return_inverse=True)
    centres = np.column_stack([np.bincount(region, axis) for axis in points.T]) / np.bincount(region)[:, None]
    keys = [(code // 2, "LR"[code % 2]) for code in codes.tolist()]
    return dict(zip(keys, np.linalg.norm(centres - centre, axis=1), strict=True))


def compare_regions(
    atlas: str, tracer: RegionValues, streamlines: RegionValues, distances: RegionValues, least_share: float
) -> TracerAgreement:
    """Pair the regions' shares of the streamlines with their shares of the tracer.

    Parameters
    ----------
    atlas : str
        The name of the comparison's level.
    tracer, streamlines : mapping
        Each region's share of the whole signal. A region that either lacks is left out.
    distances : mapping
        From the injection, in mm.
    least_share : float
        The share of either signal from which a region counts as reached.

    Returns
    -------
    TracerAgreement
    """
    regions = [region for region in distances if region in tracer and region in streamlines]
    tracer_shares = np.array([tracer[region] for region in regions])
    streamline_shares = np.array([streamlines[region] for region in regions])
    return TracerAgreement(
        level=atlas,
        tracer=tracer_shares,
        streamlines=streamline_shares,
        has_tracer=tracer_shares >= least_share,
        has_streamlines=streamline_shares >= least_share,
        distance_mm=np.array([distances[region] for region in regions]),
    )
