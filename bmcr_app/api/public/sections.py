"""Sections at full resolution, read only as far as they are asked for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bmcr_app.api.public.given import GivenPoints, PointsLike, check_space, check_subject
from bmcr_app.api.public.manners import as_count, public
from bmcr_app.core.channels import CELLS, TRACER, kind_of, name_of, of_kind
from bmcr_app.core.errors import DataError, NoMatchError, UsageError
from bmcr_app.core.geometry import Grid
from bmcr_app.core.resources import available_memory_gb
from bmcr_app.io.files import read_json

if TYPE_CHECKING:
    from bmcr_app.io.images.store import Pyramid

MASK = "mask"


class SectionArray:
    """A stack of sections that stays on the disk. Index it with numbers and slices, and only that part is read.

    Get one from `SubjectResults.sections`. Its axes are (channel, section, row, column), or the last three if one
    channel was chosen. All are counted from 0. The `section` column of a table holds the section's own number, which
    is not this index: `to_index` finds a point's pixel. A slice cannot step backwards: flip what you have read.

    Examples
    --------
    >>> subject = bmcr_app.open_results("demo").subject("02")
    >>> sections = subject.sections("injection")
    >>> section, row, column = sections.to_index(subject.cells())[0].round().astype(int)
    >>> sections[section, row - 10 : row + 10, column - 10 : column + 10].shape
    (20, 20)
    """

    def __init__(self, pyramid: Pyramid, channel: int | None, level: int, notes: Mapping[str, Any]) -> None:
        self._pyramid, self._channel, self._notes = pyramid, channel, notes
        self._level = as_count(level, "level", least=0, most=pyramid.levels - 1)
        self._array = pyramid.level(self._level)

    def __repr__(self) -> str:
        axes = ", ".join(("channel", "section", "row", "column")[-self.ndim :])
        size = " × ".join(f"{step * 1000:g}" for step in self._grid.spacing)
        return (
            f"<Sections in the space {self.space}: {self.dtype}, {self.shape} for ({axes})\n"
            f"  channels: {', '.join(self.channels)}\n  voxels of {size} µm at level {self._level} of {self.levels}>"
        )

    @property
    def _grid(self) -> Grid:
        factor = 2.0**self._level
        coarsening = np.diag([1, factor, factor, 1])
        coarsening[1:3, 3] = (factor - 1) / 2
        return Grid(self.shape[-3:], self._pyramid.grid.affine @ coarsening)

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(self._array.shape[0 if self._channel is None else 1 :])

    @property
    def ndim(self) -> int:
        """4, or 3 for one channel."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """`uint16`, or `uint8` for the tracer mask."""
        return np.dtype(self._array.dtype)

    @property
    def affine(self) -> NDArray[np.float64]:
        """The 4 × 4 matrix from (section, row, column) to the pixel's centre in RAS mm."""
        return self._grid.affine

    @property
    def pixel_size_um(self) -> tuple[float, float]:
        """The height and width of a pixel in µm."""
        _, height, width = (self._grid.spacing * 1000).round(6).tolist()
        return height, width

    @property
    def channels(self) -> list[str]:
        """The role of each channel, such as `background` or `tracer:GFP`."""
        roles = [MASK] if self._pyramid.labels else list(self._pyramid.channels)
        return roles if self._channel is None else [roles[self._channel]]

    @property
    def levels(self) -> int:
        """How many resolutions are stored."""
        return self._pyramid.levels

    @property
    def space(self) -> str:
        """The space of `affine`."""
        return self._notes.get("space", "")

    @property
    def path(self) -> Path:
        """The OME-Zarr image, for napari or dask."""
        return self._pyramid.path

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> NDArray[Any]:
        key = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, slice) and (part.step or 1) < 0 for part in key):
            raise UsageError("Sections cannot be read backwards. Read the part first, as in sections[3][::-1].")
        if self._channel is None:
            return self._array[key]
        return self._array[self._channel, *key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if (needed := math.prod(self.shape) * self.dtype.itemsize / 2**30) > available_memory_gb():
            raise DataError(f"All sections take {needed:.0f} GB. Index a part of them, or choose a coarser `level`.")
        return np.asarray(self[:], dtype)

    @public
    def to_index(self, points: PointsLike) -> NDArray[np.float64]:
        """Where points lie in the stack.

        Parameters
        ----------
        points : array of shape (n, 3) or (3,), or table with the columns x, y and z
            RAS mm in the stack's space.

        Returns
        -------
        array of shape (n, 3) or (3,)
            Section, row and column, with the centre of a pixel at whole numbers. Round them to index the stack.

        Examples
        --------
        >>> sections = bmcr_app.open_results("demo").subject("02").sections()
        >>> first_pixel = sections.affine[:3, 3]
        >>> bool(np.allclose(sections.to_index(first_pixel), 0))
        True
        """
        check_space(points, self.space, "points")
        check_subject(points, self._notes.get("subject"), "points")
        given = GivenPoints.of(points, "points")
        indices = self._grid.to_index(given.values)
        return indices[0] if given.is_single else indices


def _finished(pyramid: Pyramid) -> Pyramid:
    """A section that is not written yet would read as black."""
    group = pyramid.path / "zarr.json"
    if not group.is_file() or "ome" not in read_json(group).get("attributes", {}):
        raise DataError(f"{pyramid.path} is unfinished. Wait for bmcr-app to end, or run it again.")
    return pyramid


def _role(store: Pyramid, channel: str, tracer: str | None, owner: str) -> str:
    roles = list(store.channels)
    candidates = of_kind(roles, TRACER) if channel == MASK else roles
    fitting = [role for role in candidates if channel in (MASK, role, kind_of(role), name_of(role))]
    if tracer is not None and any(map(name_of, fitting)):
        fitting = [role for role in fitting if name_of(role) == tracer]
    if not fitting:
        choices = ", ".join([*roles, *[MASK] * bool(of_kind(roles, TRACER))])
        of_tracer = f" for the tracer {tracer!r}" if tracer else ""
        raise NoMatchError(f"The sections of {owner} have no channel {channel!r}{of_tracer}. Choose from: {choices}.")
    if len(fitting) > 1:
        choices = ", ".join(f"tracer={name_of(role)!r}" for role in fitting)
        raise UsageError(f"The sections of {owner} have more than one {channel}. Choose from: {choices}.")
    return fitting[0]


def open_sections(
    path: Path, channel: str | None, tracer: str | None, level: int, notes: Mapping[str, Any], owner: str
) -> SectionArray:
    """`channel` is a role, its kind, its name or `mask`. None keeps all, unless `tracer` names one."""
    from bmcr_app.explorer.stores import open_store  # Zarr is slow to import

    store = _finished(open_store(path))
    if channel is None and (roles := of_kind(store.channels, TRACER, CELLS)):
        channel = next((role for role in roles if tracer and name_of(role) == tracer), None)
    if channel is None:
        return SectionArray(store, None, level, notes)
    role = _role(store, channel, tracer, owner)
    if channel == MASK:
        return SectionArray(_finished(store.mask_of(name_of(role))), 0, level, notes)
    return SectionArray(store, list(store.channels).index(role), level, notes)
