"""Write microscopy into a raw dataset, so that a stopped import never passes for a whole one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.dataset import DEFAULT_SAMPLE
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import remove, sidecar_of
from bmcr_app.io.tiles.series import ImagingParameters, describe_acquisition

_CLASSIC_TIFF_BYTES = 3 * 2**30
_OME_TYPES = {"bool": "uint8", "float16": "float32", "int64": "float64", "uint64": "float64"}
"""OME has no 64-bit integers or half floats."""


def source_folder(names: Names, kind: str) -> Path:
    sample = names.entities.get("sample", DEFAULT_SAMPLE)
    folder = Names(names.root / "sourcedata", names.entities).folder("")
    return folder / (kind if sample == DEFAULT_SAMPLE else f"sample-{sample}_{kind}")


def previous_two_photon(names: Names, *, overwrite: bool) -> list[Path]:
    """What an earlier import of this sample wrote."""
    if (in_place := source_folder(names, "tissuecyte")).exists():
        raise UsageError(f"{in_place} already holds this sample. Give another --subject or --sample.")
    tiles = source_folder(names, "tiles")
    micr = names.folder("micr")
    found = [*micr.glob(f"{names.label}_2PE.*"), *micr.glob(f"{names.label}_chunk-*_2PE.*")]
    found += [path for path in (tiles, sidecar_of(tiles)) if path.exists()]
    if found and not overwrite:
        raise UsageError(f"{found[0]} exists. Give another --subject or --sample, or --overwrite to replace it.")
    return found


def write_section(
    folder: Path,
    names: Names,
    suffix: str,
    number: int,
    pixels: Array,
    acquisition: ImagingParameters,
    *,
    rgb: bool = False,
) -> None:
    """One OME-TIFF, from pixels indexed (channel, row, column)."""
    sizes = dict(zip("XYZ", describe_acquisition(acquisition)["PixelSize"], strict=False))
    pixels = pixels.astype(_OME_TYPES.get(pixels.dtype.name, pixels.dtype), copy=False)
    large = pixels.nbytes > _CLASSIC_TIFF_BYTES
    tifffile.imwrite(
        folder / names.micr(f"{suffix}.ome.{'btf' if large else 'tif'}", chunk=f"{number:04}").name,
        np.moveaxis(pixels, 0, 2) if rgb else pixels,
        ome=True,
        bigtiff=large,
        photometric="rgb" if rgb else "minisblack",
        compression="zlib",
        compressionargs={"level": 1},
        tile=(512, 512) if min(pixels.shape[1:]) > 1024 else None,
        metadata={
            "axes": "YXS" if rgb else "CYX",
            **({"Channel": {"Name": list(acquisition.roles)}} if acquisition.roles and not rgb else {}),
            **{f"PhysicalSize{axis}": size for axis, size in sizes.items()},
            **{f"PhysicalSize{axis}Unit": "µm" for axis in sizes},
        },
    )


def withdraw(previous: Iterable[Path]) -> None:
    """Sidecars go first and are written last, so that a run refuses an import that was stopped half way."""
    for path in sorted(previous, key=lambda path: path.suffix != ".json"):
        remove(path)


@contextmanager
def staged(names: Names, previous: Sequence[Path]) -> Iterator[Path]:
    """A hidden folder whose files replace the `previous` ones in `micr`, if the block succeeds."""
    staging = names.root / f".import-{names.label}"
    micr = names.folder("micr")
    remove(staging)
    staging.mkdir(parents=True)
    try:
        yield staging
        withdraw(previous)
        micr.mkdir(parents=True, exist_ok=True)
        for path in list(staging.iterdir()):
            path.rename(micr / path.name)
    finally:
        remove(staging)
