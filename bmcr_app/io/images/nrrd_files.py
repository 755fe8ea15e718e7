"""NRRD, with its voxels in the same file or in one beside it, as 3D Slicer, ITK and the Allen Institute write it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.header_override import HeaderOverride
from bmcr_app.io.images.stored_volume import LPS_SIGNS, StoredVolume, header_lines, mm_per_unit, ras_affine

_SPACES = {
    **dict.fromkeys(("left-posterior-superior", "lps", "lpst"), LPS_SIGNS),
    **dict.fromkeys(("left-anterior-superior", "las", "last"), (-1.0, 1.0, 1.0)),
    **dict.fromkeys(("right-anterior-superior", "ras", "rast"), (1.0, 1.0, 1.0)),
}


def _signs(path: Path, header: dict[str, Any]) -> tuple[float, ...]:
    space = header.get("space", "").lower().removesuffix("-time")
    if space in _SPACES:
        return _SPACES[space]
    if not space and header.get("space dimension") in (2, 4):  # NRRD has no name for ITK's space in those
        return LPS_SIGNS
    stated = f"its space is {space!r}" if space else "it names no space"
    raise DataError(
        f"{path} has no orientation ({stated}), so left and right are unknown. Save it with the program that knows "
        "them, or add a line such as `space: left-posterior-superior` to its header, with `space directions`."
    )


def open_nrrd(path: Path, override: HeaderOverride) -> StoredVolume:
    """Raises an NRRDError, a ValueError or a LookupError for a damaged header."""
    with path.open("rb") as stream:
        # pynrrd would drop the µ of µm, and leave metres, so it is given the lines as text.
        header = nrrd.read_header(header_lines(stream, lambda line: not line) or [""])
        start = stream.tell()
    signs = LPS_SIGNS if override.orientation else _signs(path, header)
    sizes = [int(size) for size in header["sizes"]]
    if override.orientation and "space directions" not in header:
        header["space directions"] = np.diag(override.voxel_size_um or header["spacings"])
        header["space units"] = header.get("units", [])
    directions = np.array(header["space directions"], float)
    spatial = np.flatnonzero(np.isfinite(directions).all(axis=1)).tolist()
    if len(directions) != len(sizes) or len(spatial) not in (2, 3, 4):
        raise ValueError(f"it has {len(sizes)} sizes, and {len(spatial)} space directions")
    order = spatial + [axis for axis in range(len(sizes)) if axis not in spatial]
    shape = [sizes[axis] for axis in order]
    if len(spatial) == 2 and len(sizes) > 2:
        shape.insert(2, 1)

    axes = directions[spatial]
    if axes.shape == (2, 3):  # one plane, placed in three dimensions
        normal = np.cross(*axes)
        axes = np.vstack([axes, normal / np.sqrt(np.linalg.norm(normal))])
    origin = np.array(header.get("space origin", np.zeros(axes.shape[1])), float)
    scales = np.ones(len(origin))
    for axis, unit in enumerate(
        [override.units] * len(origin) if override.units else header.get("space units", [])[:3]
    ):
        scales[axis] = mm_per_unit(unit, path)

    def read() -> Array:
        with path.open("rb") as stream:
            stream.seek(start)
            return nrrd.read_data(header, stream, str(path)).transpose(order)

    detached = header.get("data file", header.get("datafile"))
    if detached and (detached.startswith("LIST") or "%" in detached):
        raise DataError(f"{path} keeps its voxels in several files. Save it as one .nrrd file, with 3D Slicer or unu.")
    return StoredVolume(
        shape=tuple(shape),
        dtype=np.dtype(nrrd.reader._determine_datatype(header)),
        affine=ras_affine(axes, origin, signs, scales),
        signs=signs,
        data_file=path.parent / detached if detached else path,
        deflated={"raw": False, "gzip": True, "gz": True}.get(header["encoding"]),
        read=read,
    )
