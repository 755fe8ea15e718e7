"""The one reader of images: TIFF, PNG, JPEG, OME-Zarr, CZI and Imaris, as planes indexed (channel, row, column)."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import list_folder
from bmcr_app.io.images.adjusted import Coloured, Stacked
from bmcr_app.io.images.colours import is_lookup_table
from bmcr_app.io.images.czi import open_czi
from bmcr_app.io.images.imaris import open_imaris
from bmcr_app.io.images.ome_tiff import Scope
from bmcr_app.io.images.ome_zarr import is_zarr, open_zarr
from bmcr_app.io.images.pictures import open_picture
from bmcr_app.io.images.scene import CONVERTERS, ImageHeader, Scene, reading, time_error
from bmcr_app.io.images.tiff import open_tiff

TIFF = (".tif", ".tiff", ".btf")
PICTURES = (".png", ".jpg", ".jpeg")
SCANS = (".ndpi", ".svs")
EXTENSIONS = (*TIFF, *PICTURES)
"""Those of a BIDS dataset, and of tiles."""

READABLE = (*EXTENSIONS, *SCANS, ".tf2", ".tf8", ".czi", ".ims", ".zarr")
FORMATS = "TIFF, PNG, JPEG, OME-Zarr, CZI, Imaris, NDPI or SVS"
VENDORS = {
    **dict.fromkeys((".lif", ".lof", ".xlef", ".scn"), "Leica"),
    **dict.fromkeys((".oib", ".oif", ".oir", ".vsi"), "Olympus"),
    **dict.fromkeys((".lsm", ".zvi"), "Zeiss"),
    **dict.fromkeys((".vms", ".vmu", ".ndpis", ".dcimg"), "Hamamatsu"),
    **dict.fromkeys((".jp2", ".jpx"), "JPEG 2000"),
    ".nd2": "Nikon",
    ".mrxs": "3DHISTECH",
    ".qptiff": "Akoya",
    ".bif": "Ventana",
    ".dv": "DeltaVision",
    ".dcm": "DICOM",
}

WHOLE_DATASET = Scope()
OWN_PLANES = Scope(own_planes=True)
OWN_FILE = Scope(own_planes=True, own_channels=True)

_PREVIEW = re.compile(r"(?i)(^|.*[ #_\[(-])(label|macro|thumbnail|overview|preview)( image)?[\])]?")
_SAME_ASPECT, _LEVEL_FACTOR, _THUMBNAIL_FACTOR = 0.02, 1.9, 3.9


def is_image(path: Path) -> bool:
    return is_zarr(path) if path.is_dir() else path.suffix.lower() in READABLE


def unknown_format(path: Path) -> DataError:
    if vendor := VENDORS.get(path.suffix.lower()):
        return DataError(f"{path} is a file of the {vendor} format, which is not read here. {CONVERTERS}")
    return DataError(f"{path} is not a {FORMATS} image. Export it as TIFF.")


def list_images(folder: Path) -> list[Path]:
    """The images in a folder, in natural order."""
    entries = list_folder(folder)
    if images := list(filter(is_image, entries)):
        return images
    if foreign := [path for path in entries if path.suffix.lower() in VENDORS]:
        raise unknown_format(foreign[0])
    raise DataError(f"{folder} holds no {FORMATS} image. Give the folder that holds the images themselves.")


def _open_format(path: Path, scope: Scope, closing: ExitStack) -> list[Scene]:
    suffix = path.suffix.lower()
    if suffix in (*TIFF, *SCANS, ".tf2", ".tf8"):
        return open_tiff(path, scope, closing)
    if suffix in PICTURES:
        return open_picture(path)
    if suffix == ".czi":
        return open_czi(path, closing)
    if suffix == ".ims":
        return open_imaris(path, closing)
    if is_zarr(path):
        return open_zarr(path, closing)
    raise unknown_format(path)


def _is_reduced_copy(header: ImageHeader, of: ImageHeader) -> bool:
    """A thumbnail, or a pyramid's level that a converter wrote as a series. A smaller section keeps its pixel size."""
    rows, columns = np.divide(of.shape[2:], header.shape[2:])
    if abs(rows / columns - 1) > _SAME_ASPECT:
        return False
    if of.pixel_mm:
        return bool(rows > _LEVEL_FACTOR and header.pixel_mm != of.pixel_mm)
    return bool(rows > _THUMBNAIL_FACTOR and not header.name)


def _without_previews(scenes: Sequence[Scene]) -> list[Scene]:
    kept, left_out = list[Scene](), list[str]()
    for number, scene in enumerate(scenes, start=1):
        header = scene.header
        if _PREVIEW.fullmatch(header.name) or (kept and _is_reduced_copy(header, kept[-1].header)):
            left_out.append(str(number))
        else:
            kept.append(scene)
    if kept and left_out:
        note = f"series {', '.join(left_out)} is left out, as a label, an overview or a reduced copy"
        kept[0].header = replace(kept[0].header, notes=(*kept[0].header.notes, note))
    return kept or list(scenes)


def _with_palette(scene: Scene, *, photograph: bool) -> Scene:
    if scene.palette is None or is_lookup_table(scene.palette):
        return scene
    if photograph:
        return Coloured(scene, scene.palette)
    note = "its stored values are used, not the colours of its palette. If those are meant, save it as grey or RGB"
    scene.header = replace(scene.header, notes=(*scene.header.notes, note))
    return scene


@contextmanager
def open_scenes(
    path: Path, scope: Scope = WHOLE_DATASET, *, frames: bool = False, photograph: bool = False
) -> Iterator[list[Scene]]:
    """Every image in a file, without labels and previews. No pixel is read until a scene is asked for some.

    Parameters
    ----------
    path : Path
    scope : Scope
        How much to take of an OME dataset that spans several files.
    frames : bool
        Whether time points may stand for planes. Otherwise they are refused.
    photograph : bool
        Whether a palette that is no lookup table gives the colours. Otherwise the stored values count.

    Raises
    ------
    UnreadableError
        If the file is missing or damaged.
    DataError
        If it is sound, but cannot be read as it is meant.
    """
    with ExitStack() as closing:
        with reading(path):
            scenes = _open_format(path, scope, closing)
        if not scenes:
            raise UnreadableError(f"{path} is damaged or cut short (it holds no image).")
        if len(scenes) > 1:
            scenes = _without_previews(scenes)
        for scene in scenes:
            if scene.header.timed and not frames:
                raise time_error(max(2, scene.header.shape[0]), path)
        yield [_with_palette(scene, photograph=photograph) for scene in scenes]


def _as_one(scenes: Sequence[Scene]) -> Scene:
    first = scenes[0].header
    if len(scenes) == 1:
        return scenes[0]
    if first.shape[0] == 1 and all(
        (one.header.shape, one.header.dtype, one.header.pixel_mm) == (first.shape, first.dtype, first.pixel_mm)
        for one in scenes
    ):
        return Stacked(scenes, [f"its {len(scenes)} series count as consecutive sections"])
    raise DataError(
        f"{scenes[0].path} holds {len(scenes)} series or scenes, where one image is needed. Save each in a file of "
        "its own; `bmcr import sections` does so for the scenes of a slide."
    )


@contextmanager
def open_image(
    path: Path, scope: Scope = OWN_PLANES, *, frames: bool = False, photograph: bool = False
) -> Iterator[Scene]:
    """The one image in a file, with the options of `open_scenes`. Single planes of one shape form a stack."""
    with open_scenes(path, scope, frames=frames, photograph=photograph) as scenes:
        yield _as_one(scenes)


def read_header(path: Path, scope: Scope = OWN_PLANES, *, photograph: bool = False) -> ImageHeader:
    with open_image(path, scope, photograph=photograph) as image:
        return image.header


def read_image(path: Path, *, photograph: bool = False) -> Array:
    """All of a file, as (plane, channel, row, column)."""
    with open_image(path, photograph=photograph) as image:
        planes = [image.read(plane) for plane in range(image.header.shape[0])]
    return planes[0][None] if len(planes) == 1 else np.stack(planes)
