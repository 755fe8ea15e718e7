"""A plane of a NIfTI volume, or a section of one of our stores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.channels import TRACER, name_of, of_kind, role_of
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.images import nifti
from bmcr_app.io.images.store import Pyramid, labels_folder
from bmcr_app.report.figures.drawing import AtlasOptions, Drawing, about, coverage_of, label_of, space_of
from bmcr_app.report.paper import Style
from bmcr_app.report.plane import plane_figure
from bmcr_app.spaces.resample import sample_nearest

MOST_PIXELS = 1500
"""Along either side. A wider view of a store comes from a coarser level."""


@dataclass(frozen=True)
class Cut:
    """The plane where `axis` (0 is x) has the value `at_mm`. `box` bounds the other two: low, high, low, high."""

    axis: int
    at_mm: float | None = None
    box: Sequence[float] | None = None

    @property
    def across(self) -> list[int]:
        return [other for other in range(3) if other != self.axis]

    def points(self, grid: Grid, where: Path) -> Array:
        """(rows, columns, 3), with rows that run upward. In an upright grid they are its voxels' centres."""
        low = grid.corners.min(axis=0)
        high = grid.corners.max(axis=0)
        at = float(grid.centre[self.axis]) if self.at_mm is None else self.at_mm
        if not low[self.axis] <= at < high[self.axis]:
            letter = "xyz"[self.axis]
            span = f"{low[self.axis]:z.2f} to {high[self.axis]:z.2f} mm"
            raise UsageError(f"{letter} = {at:g} lies outside {where}, whose {letter} runs from {span}.")
        steps = grid.spacing[np.abs(grid.affine[:3, :3] / grid.spacing).argmax(axis=1)]
        lines = []
        for axis, (start, end) in zip(self.across, np.reshape(self.box or [-np.inf, np.inf] * 2, (2, 2)), strict=True):
            line = np.arange(low[axis] + steps[axis] / 2, high[axis], steps[axis])
            lines.append(line[(line >= start) & (line <= end)])
            if len(lines[-1]) < 2:
                span = f"{low[axis]:z.2f} to {high[axis]:z.2f} mm"
                raise UsageError(f"Too little of {where} is in view. Its {'xyz'[axis]} runs from {span}: see --box.")
        every = -(-max(map(len, lines)) // MOST_PIXELS)
        points = np.full((len(lines[1][::every]), len(lines[0][::every]), 3), at)
        points[..., self.across] = np.stack(np.meshgrid(*(line[::every] for line in lines)), axis=-1)
        return points


def _from_volume(path: Path, points: Array) -> Array:
    volume = nifti.read_volume(path, components=True)
    if volume.data.shape[3:] not in ((), (3,)):
        raise DataError(f"{path} holds {volume.data.shape[3]} volumes. Give one, or three for red, green and blue.")
    parts = np.moveaxis(volume.data.reshape(*volume.grid.shape, -1), 3, 0)
    values = np.stack([sample_nearest(volume.with_data(part), points) for part in parts], axis=-1).astype(float)
    if coverage := coverage_of(path):
        values[sample_nearest(nifti.read_volume(coverage), points) == 0] = np.nan
    return values if len(parts) == 3 else values[..., 0]


def _from_store(path: Path, cut: Cut, channels: Sequence[str]) -> tuple[Array, dict[str, Array]]:
    """Only the chunks in view are read. `mask` is the segmentation, and `mask:GFP` that of a named tracer."""
    import zarr

    if not {"Affine", "ChannelRoles"} <= (keys := about(path)).keys():
        raise DataError(f"{path} has no sidecar with its Affine. Give a finished store that bmcr-app wrote.")
    stains = (name_of(role) for role in of_kind(keys["ChannelRoles"], TRACER))
    masks = {role_of("mask", stain): stain for stain in stains if (path / labels_folder(stain)).is_dir()}
    roles = [*keys["ChannelRoles"], *masks]
    for name in (name for name in channels if name not in roles):
        raise UsageError(f"{path} has no channel {name!r}. Choose from: {', '.join(roles)}.")
    grid = Grid(zarr.open_array(str(path / "0"), mode="r").shape[1:], np.array(keys["Affine"]))
    if (normal := int(np.abs(grid.affine[:3, 0]).argmax())) != cut.axis:
        raise UsageError(f"{path} is cut across {'xyz'[normal]}. Give --{'xyz'[normal]}, or one of the NIfTI images.")
    store = Pyramid(path, grid, keys["ChannelRoles"])
    points = cut.points(grid, path)
    level = 0
    while (
        level + 1 < store.levels
        and np.ptp(grid.to_index(points[[0, -1], [0, -1]]), axis=0).max() >= MOST_PIXELS * 2**level
    ):
        level += 1
    shrink = np.diag([1.0, 2**level, 2**level, 1])
    shrink[1:3, 3] = (2**level - 1) / 2
    coarse = Grid(store.level(level).shape[1:], grid.affine @ shrink)
    points = cut.points(coarse, path)
    ends = np.floor(coarse.to_index(points[[0, -1], [0, -1]]) + 0.5).astype(int)
    box = tuple(slice(max(low, 0), high + 1) for low, high in zip(ends.min(axis=0), ends.max(axis=0), strict=True))
    planes = {}
    stained = not channels and roles[:3] == ["red", "green", "blue"]
    for name in channels or roles[: 3 if stained else 1]:
        pixels = (
            store.mask_of(masks[name]).level(level)[0, *box]
            if name in masks
            else store.level(level)[roles.index(name), *box]
        )
        planes[name] = sample_nearest(Volume(pixels, coarse.crop(box).affine), points).astype(float)
    return points, {"stain": np.dstack(list(planes.values()))} if stained else planes


def _outlined(labels: Volume, axis: int, at_mm: float, where: Path) -> tuple[Array, Array] | None:
    """The plane's regions on the atlas's own voxels, and their places. A finer picture would show the voxels' steps."""
    if not labels.grid.corners[:, axis].min() <= at_mm < labels.grid.corners[:, axis].max():
        return None
    points = Cut(axis, at_mm).points(labels.grid, where)
    return sample_nearest(labels, points), points


def draw_section(
    path: Path, cut: Cut, anatomy: AtlasOptions, style: Style, *, overlay: Path | None, channels: Sequence[str]
) -> Drawing:
    """Of two layers, the first is grey and the second takes the `style`."""
    for stack in (one for one in (path, overlay) if one and parse_name(one.name)[1] == "flatmap"):
        raise UsageError(f"{stack} is a flatmap stack, which has no anatomical planes. Use `bmcr figure flatmap`.")
    if path.is_dir():
        points, layers = _from_store(path, cut, channels)
    elif channels:
        raise UsageError(f"{path} has no channels. Leave out --channel, and give a second image as --overlay.")
    else:
        points = cut.points(nifti.read_grid(path), path)
        layers = {label_of(path): _from_volume(path, points)}
    if overlay:
        spaces = [space_of(one) for one in (path, overlay)]
        if all(spaces) and spaces[0] != spaces[1]:
            raise UsageError(f"{path} is in {spaces[0]}, but {overlay} in {spaces[1]}. Give two images of one space.")
        layers[label_of(overlay) + " (overlay)" * (label_of(overlay) in layers)] = _from_volume(overlay, points)
    if len(layers) > 2:
        raise UsageError(f"{', '.join(layers)} are {len(layers)} layers. A section shows one or two.")
    template = anatomy.template(path) if anatomy.atlas not in (None, "none") else anatomy.find_template(path)
    atlas = anatomy.atlas_of(template) if template else None
    labels = template.atlas(atlas).labels if template and atlas else None
    regions = sample_nearest(labels, points) if labels else None
    outlined = _outlined(labels, cut.axis, points[0, 0, cut.axis], path) if labels else None
    figure = plane_figure(list(layers.values()), points, cut.axis, outlined, style.labelled(list(layers)[-1]))
    columns = points[0, :, cut.across[0]].round(6)
    rows = points[:, 0, cut.across[1]].round(6)
    tables = {f"{atlas} index": regions} if regions is not None else {}
    for name, values in layers.items():
        tables |= {f"{name} {c}": values[..., i] for i, c in enumerate("RGB")} if values.ndim == 3 else {name: values}
    lines = (
        [name, at, *own.tolist()] for name in tables for at, own in zip(rows[::-1], tables[name][::-1], strict=True)
    )
    first, second = ("xyz"[axis] for axis in cut.across)
    text = f"The plane {'xyz'[cut.axis]} = {points[0, 0, cut.axis]:g} mm. Each column is headed by its {first} in mm."
    return Drawing(figure, ["layer", second, *columns], lines, text)
