"""Triangulated surfaces: GIFTI and FreeSurfer in, GIFTI out."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import FORMAT_VERSION, atomic, require_file

MAX_SURFACE_BYTES = 256 * 2**20
_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
_FREESURFER_MAGIC = b"\xff\xff\xfe"


@dataclass(frozen=True, eq=False)
class Surface:
    """Vertices (n, 3) in mm, triangles (m, 3), and the hemisphere if the file names it."""

    vertices: Array
    triangles: Array
    hemi: str | None = None


def _read_gifti(path: Path) -> Surface:
    image = nib.GiftiImage.from_bytes(path.read_bytes())
    points, faces = (image.get_arrays_from_intent(f"NIFTI_INTENT_{kind}") for kind in ("POINTSET", "TRIANGLE"))
    if not points or not faces:
        raise DataError(
            f"{path} holds no {'triangles' if points else 'vertices'}. Give a surface, as in NAME.surf.gii."
        )
    stated = {**image.meta, **points[0].meta}.get("AnatomicalStructurePrimary")
    return Surface(points[0].data, faces[0].data, next((h for h, name in _STRUCTURES.items() if name == stated), None))


def read_surface(path: Path) -> Surface:
    require_file(path)
    if path.stat().st_size > MAX_SURFACE_BYTES:
        raise DataError(f"{path} is larger than {MAX_SURFACE_BYTES >> 20} MB, the limit for a surface. Decimate it.")
    try:
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            binary = stream.read(3) == _FREESURFER_MAGIC
            surface = Surface(*nib.freesurfer.read_geometry(path)) if binary else _read_gifti(path)
    except (DataError, MemoryError, PermissionError):
        raise
    except Exception as error:  # the XML, base64 and zlib decoders each have their own
        raise UnreadableError(
            f"{path} is damaged, or is not a surface ({error}). Give GIFTI (.surf.gii) or a FreeSurfer surface."
        ) from None
    vertices, triangles = np.asarray(surface.vertices, float), np.asarray(surface.triangles, np.int64)
    if vertices.shape[1:] != (3,) or triangles.shape[1:] != (3,) or not len(triangles):
        raise DataError(f"{path} has vertices {vertices.shape} and triangles {triangles.shape}. Both need 3 columns.")
    if triangles.min() < 0 or triangles.max() >= len(vertices):
        raise DataError(
            f"{path} has {len(vertices):,} vertices, but its triangles number them from {triangles.min()} to "
            f"{triangles.max()}. Export it again, counting from 0."
        )
    if not np.isfinite(vertices[triangles]).all():
        raise DataError(f"{path} has triangles with a corner at NaN or infinity. Remove them.")
    return Surface(vertices, triangles, surface.hemi)


def write_surface(path: Path, surface: Surface, *, flat: bool = False) -> None:
    about = {"GeometricType": "Flat" if flat else "Anatomical", "AnatomicalStructureSecondary": "MidThickness"}
    if surface.hemi:
        about["AnatomicalStructurePrimary"] = _STRUCTURES[surface.hemi]
    arrays = [
        nib.gifti.GiftiDataArray(surface.vertices.astype(np.float32), "NIFTI_INTENT_POINTSET", meta=about),
        nib.gifti.GiftiDataArray(surface.triangles.astype(np.int32), "NIFTI_INTENT_TRIANGLE"),
    ]
    image = nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData(FormatVersion=str(FORMAT_VERSION)))
    with atomic(path) as temporary:
        temporary.write_bytes(image.to_bytes())
