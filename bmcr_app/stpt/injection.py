"""The injection site: first from the 50 µm injection or tracer channel, then from the density of infected cells."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.pieces import largest_piece
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.stpt.levels import TissuePixels, fit_autofluorescence
from bmcr_app.stpt.site_evidence import SiteEvidence
from bmcr_app.stpt.sites import BrightRegion, bright_regions, choose_sites
from bmcr_app.stpt.sums import sample_voxels

LEAST_CELLS = 50
_FEW_VOXELS = 20
_LEAST_WEIGHT = 0.3
_SPECK_MM3 = 0.004
_LEAST_BRIGHT_SHARE = 0.1
_RIVAL_SHARE = 0.25
_CELLS_IN_KERNEL = 25
_MOST_RAISED = 0.25


@dataclass(frozen=True, eq=False)
class InjectionSites:
    """The sites of one tracer, `numbered` from 1 with the main one first.

    `rivals` has a voxel near the middle of each other bright region of a similar size, and `without_bodies` the numbers
    of the sites that show no cell bodies.
    """

    numbered: Volume
    rivals: tuple[tuple[int, ...], ...] = ()
    without_bodies: tuple[int, ...] = ()

    @property
    def mask(self) -> Volume:
        return self.numbered.with_data(self.numbered.data > 0)

    @property
    def count(self) -> int:
        return int(self.numbered.data.max())


def label_of(channel: Volume, background: Volume, valid: Array) -> tuple[Array, float]:
    """Brightness beyond autofluorescence, and how much of it is more than chance. The dark levels must be 0."""
    values, reference = (sample_voxels(volume.data, valid).astype(float) for volume in (channel, background))
    if not values.size:
        return np.zeros(valid.shape, np.float32), 1.0
    if (tissue := reference > tissue_threshold(reference)).sum() >= _FEW_VOXELS:
        values, reference = values[tissue], reference[tissue]
    fit = fit_autofluorescence(TissuePixels(values, values), TissuePixels(reference, reference), (0.0, 0.0))
    excess = fit.excess(channel.data, background.data)
    excess[~valid] = 0
    return excess, max(6 * fit.noise, 0.5 * fit.brightness, 1.0)


def _smooth_over_gaps(values: Array, valid: Array, sigma: Array, truncate: float = 4) -> None:
    """Normalised convolution, in place, so that a gap neither dims nor splits the site. `values` are 0 in gaps."""
    ndimage.gaussian_filter(values, sigma, output=values, truncate=truncate)
    if not valid.all():
        weights = ndimage.gaussian_filter(valid, sigma, output=np.float32, truncate=truncate)
        values /= np.maximum(weights, _LEAST_WEIGHT, out=weights)


def tracer_bright(channel: Volume, background: Volume, valid: Array) -> Array:
    """Where a tracer or injection channel stands out, and so may bleed into the background channel."""
    excess, least = label_of(channel, background, valid)
    return excess > 2 * least


def _regions(signal: Volume, least: float, valid: Array, smoothing_mm: float) -> list[BrightRegion]:
    """Those that are more than a smoothed speck. The `signal` is smoothed in place."""
    stands_out = signal.data > least
    _smooth_over_gaps(signal.data, valid, smoothing_mm / signal.grid.spacing, truncate=3)
    return [
        one
        for one in bright_regions(signal, least, smoothing_mm)
        if stands_out[one.box][one.mask].sum() >= _LEAST_BRIGHT_SHARE * max(valid[one.box][one.mask].sum(), 1)
    ]


def _sharpened(
    region: BrightRegion, signal: Volume, valid: Array, smoothing_mm: float, saturated: float
) -> BrightRegion:
    """Smoothing shrinks a small site, and its dense rim would count as a projection. No cells refine it later.

    So the outline is drawn again with a third of the smoothing, and may move out by up to the whole. A site with a
    `saturated` share has a higher peak than it shows, so its outline lies higher, or dense bundles would join it.
    Smoothing would move such an outline into a sharp edge, so a voxel of its rim may also reach it unsmoothed.
    """
    reach = np.ceil(smoothing_mm / signal.grid.spacing).astype(int)
    own = bounding_box(region.mask)
    starts = np.array([outer.start + inner.start for outer, inner in zip(region.box, own, strict=True)])
    stops = starts + region.mask[own].shape
    first, last = np.maximum(starts - 2 * reach, 0), np.minimum(stops + 2 * reach, signal.data.shape)
    box = tuple(map(slice, first.tolist(), last.tolist()))
    rough = np.pad(region.mask[own], np.column_stack([starts - first, last - stops]))
    values = signal.data[box].astype(np.float32)
    _smooth_over_gaps(values, valid[box], smoothing_mm / 3 / signal.grid.spacing)
    near = ndimage.distance_transform_edt(~rough, signal.grid.spacing) <= smoothing_mm * (1 + 1e-6)
    peak = max(region.peak, float(np.median(values[rough])))
    level = (1 / 2 + min(saturated, _MOST_RAISED)) * peak
    core = near & (values >= level)
    if not core.any():
        return region
    rim = near & (ndimage.distance_transform_edt(~core, signal.grid.spacing) <= smoothing_mm / 3 * (1 + 1e-6))
    mask = core | (rim & (values >= peak / 2) & (signal.data[box] >= level))
    return replace(region, box=box, mask=ndimage.binary_fill_holes(largest_piece(mask, corners=True)[0]))


def _cap_specks(signal: Array, least: float, voxel_mm3: float) -> None:
    """A speck of dust can outshine the injection, but it has few voxels. This works in place."""
    speck, bright = max(3, round(_SPECK_MM3 / voxel_mm3)), signal[signal > least]
    np.minimum(signal, np.partition(bright, -speck)[-speck] if len(bright) > speck else 0, out=signal)


def locate_injection(
    channel: Volume,
    background: Volume,
    valid: Array,
    *,
    smoothing_mm: float = 0.15,
    threshold: float | None = None,
    count: int | None = None,
    examine: Callable[[Volume], SiteEvidence] = lambda _: SiteEvidence(),
    shows_axons: bool = False,
    bleed: Array | None = None,
) -> InjectionSites:
    """Find a tracer's injection sites, each as the region above half of its own peak in the smoothed channel.

    Parameters
    ----------
    channel, background : Volume
        The injection (or tracer) channel and the background channel at 50 µm, with their dark levels subtracted.
    valid : ndarray of bool
        The voxels that were imaged, with the shape of `channel`.
    smoothing_mm : float
        The Gaussian's standard deviation.
    threshold : float, optional
        A grey value. If given, the mask of the voxels above it is smoothed, as in MarmoNet. Otherwise the brightness
        itself is, as in BMCR.
    count : int, optional
        The number of sites, if it is known.
    examine : callable
        Given the mask of a candidate region, returns its cell bodies and saturation at full resolution.
    shows_axons : bool
        Whether `channel` is the tracer channel, in which terminal fields are bright too.
    bleed : ndarray, optional
        The bleed-through from other channels into this one, in grey values.

    Returns
    -------
    InjectionSites
        A label image on the grid of `channel`, in which the site with the most fluorescence is 1.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876. Skibbe et al. (2023), PLoS Biology 21: e3002158.
    """
    if threshold is None:
        signal, least = label_of(channel, background, valid)
        if bleed is not None:
            signal -= np.minimum(bleed, np.maximum(signal, 0))
        _cap_specks(signal, least, channel.grid.voxel_volume)
    else:
        signal, least = ((channel.data > threshold) & valid).astype(np.float32), 0.0
    unsmoothed = signal.copy() if shows_axons else None
    regions = _regions(channel.with_data(signal), least, valid, smoothing_mm) if count != 0 else []
    evidence = [SiteEvidence()] * len(regions)
    if shows_axons or len(regions) > 1:
        evidence = [examine(Volume(one.mask, channel.grid.crop(one.box).affine)) for one in regions]
    chosen = choose_sites(regions, evidence, count, shows_axons=shows_axons)
    numbered = np.zeros(signal.shape, np.uint8)
    for number, place in reversed(list(enumerate(chosen, start=1))):
        region = regions[place]
        if unsmoothed is not None:
            region = _sharpened(region, channel.with_data(unsmoothed), valid, smoothing_mm, evidence[place].saturated)
        numbered[region.box][region.mask] = number
    others = (one for place, one in enumerate(regions) if place not in chosen)
    rivals = tuple(_middle_of(one) for one in others if chosen and one.light > _RIVAL_SHARE * regions[chosen[0]].light)
    without_bodies = tuple(number for number, place in enumerate(chosen, start=1) if not evidence[place].has_bodies)
    return InjectionSites(channel.with_data(numbered), rivals, without_bodies)


def _middle_of(region: BrightRegion) -> tuple[int, ...]:
    """Its voxel that is nearest to its centre of mass."""
    voxels = _voxels_of(region.mask) + [part.start for part in region.box]
    return tuple(voxels[np.linalg.norm(voxels - voxels.mean(axis=0), axis=1).argmin()].tolist())


def each_site(numbered: Volume) -> Iterator[Volume]:
    """The mask of each site."""
    return (numbered.with_data(numbered.data == number) for number in range(1, int(numbered.data.max()) + 1))


def _voxels_of(mask: Array) -> Array:
    """As `np.argwhere`, which takes seconds to pass through a whole brain for one site."""
    if not mask.any():
        return np.zeros((0, 3), int)
    box = bounding_box(mask)
    return np.argwhere(mask[box]) + [part.start for part in box]


def nearest_site(numbered: Volume, points: Array) -> Array:
    """The number of the site that is nearest to each point, or 0 if there is no site."""
    voxels = _voxels_of(numbered.data)
    if not len(voxels):
        return np.zeros(len(points), int)
    return np.asarray(numbered.data[tuple(voxels[KDTree(numbered.grid.to_world(voxels)).query(points)[1]].T)])


def near_a_site(numbered: Volume, canvas: Grid, indices: Array, margin_mm: float) -> Array:
    """Which places on the canvas lie in the `search_box` of a site."""
    near = np.zeros(len(indices), bool)
    for site in each_site(numbered):
        starts, stops = np.array([(part.start, part.stop) for part in search_box(site, canvas, margin_mm)]).T
        near |= ((indices >= starts - 0.5) & (indices < stops - 0.5)).all(axis=1)
    return near


def centre_of(mask: Volume) -> Array:
    """World position of a mask's centre of mass."""
    return mask.grid.to_world(_voxels_of(mask.data).mean(axis=0))


def search_box(mask: Volume, canvas: Grid, margin_mm: float) -> tuple[slice, ...]:
    """The sections, rows and columns of the canvas within a margin of the mask's bounding box."""
    corners = canvas.to_index(mask.grid.crop(bounding_box(mask.data)).corners)
    margin = margin_mm / canvas.spacing
    low, high = np.ceil(corners.min(axis=0) - margin - 1e-6), np.floor(corners.max(axis=0) + margin + 1e-6) + 1
    return tuple(slice(int(max(a, 0)), int(min(b, n))) for a, b, n in zip(low, high, canvas.shape, strict=True))


def site_from_cells(
    cells: Array, rough: Volume, valid: Array | None = None, *, smoothing_mm: float = 0.15
) -> Volume | None:
    """Outline an injection site where the smoothed density of infected cells reaches half of its plateau.

    Parameters
    ----------
    cells : ndarray, shape (n, 3)
        The cells' positions in RAS mm.
    rough : Volume of bool
        The first estimate of the site, from `locate_injection`.
    valid : ndarray of bool, optional
        The voxels of `rough` in which cells were sought. The default is all.
    smoothing_mm : float
        The least standard deviation of the Gaussian kernel. It is widened if cells are sparse.

    Returns
    -------
    Volume of bool or None
        None if `rough` holds fewer than 50 cells, or if the cells miss its centre, as they do around a saturated core.

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158, which defines the site by its cells but gives no rule.
    """
    indices = np.rint(rough.grid.to_index(cells)).astype(int)
    indices = indices[((indices >= 0) & (indices < rough.data.shape)).all(axis=1)]
    inside = int(rough.data[tuple(indices.T)].sum())
    if inside < LEAST_CELLS:
        return None
    # Few cells need a wider kernel, or the outline would follow chance.
    volume_a_cell = rough.data.sum() * rough.grid.voxel_volume / inside
    sigma = max(smoothing_mm, (_CELLS_IN_KERNEL * volume_a_cell) ** (1 / 3) / (2 * np.sqrt(np.pi))) / rough.grid.spacing
    counts = np.zeros(rough.data.shape, np.uint16)
    np.add.at(counts, tuple(indices.T), 1)
    box = bounding_box(counts > 0, np.ceil(3 * sigma))
    density = counts[box].astype(np.float32)
    _smooth_over_gaps(density, np.ones(density.shape, bool) if valid is None else valid[box], sigma)
    plateau = np.percentile(density[(counts[box] > 0) & rough.data[box]], 80)
    mask = np.zeros(rough.data.shape, bool)
    mask[box] = ndimage.binary_fill_holes(largest_piece(density >= plateau / 2, corners=True)[0])
    site = rough.with_data(mask)
    radius = (rough.data.sum() * rough.grid.voxel_volume * 3 / (4 * np.pi)) ** (1 / 3)
    middle = tuple(np.rint(rough.grid.to_index(centre_of(rough))).astype(int))
    return site if mask[middle] and np.linalg.norm(centre_of(site) - centre_of(rough)) < radius / 2 else None
