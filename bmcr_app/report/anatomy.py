"""The parts of a subject's page for structural MRI."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.io.bids.scans import Scan
from bmcr_app.io.images import nifti
from bmcr_app.report import volumes
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import quality_facts


def anatomy_part(
    scans: Sequence[Scan], images: Sequence[Path], mask_file: Path, volume_mm3: float, annotations: Sequence[Path]
) -> Part:
    """`images` are the corrected scans."""
    mask = nifti.read_mask(mask_file)
    centre = mask.grid.to_world(np.argwhere(mask.data).mean(axis=0))
    part = Part("MRI", view=View("T2w"))
    part.facts = {
        "Scans": ", ".join(path.name for scan in scans for path in scan.sources),
        "Brain volume": f"{volume_mm3:,.0f} mm³",
        "Corrections used": ", ".join(path.name for path in annotations) or "none",
    }
    for scan, path in zip(scans, images, strict=True):
        image = nifti.read_volume(path)
        if scan.saturated:
            part.facts[f"Median MTR, from {scan.path.name}"] = f"{np.median(image.data[mask.data]):.1f}%"
        if scan is scans[0]:
            text = f"The {scan.contrast} image. The brain mask (blue) should follow the surface of the brain."
        else:
            text = f"The {scan.contrast} image, registered to the first. The same mask (blue) should fit it."
        picture = Picture.of(volumes.mask_figure(image, mask, centre), text)
        part.pictures.append(picture.leading_to(View("T2w", anatomy=scan.contrast).centred(centre)))
    return part


def anatomy_methods(scans: Sequence[Scan]) -> str:
    corrected = "Structural MR images, other than MTR maps, were corrected for intensity inhomogeneity with N4."
    paired = (
        "The magnetisation transfer ratio (MTR) was computed as 100 (M0 − Msat) / M0, after rigid registration of the "
        "saturated image (Msat) to the unsaturated one (M0)."
    )
    return f"{paired} {corrected}" if any(scan.saturated for scan in scans) else corrected


def microscopy_on_mri(moved: Path, image: Path, mask: Path, quality: Mapping[str, Any]) -> Part:
    """`moved` is the background channel on the grid of the MRI `image`."""
    figure = volumes.registration_figure(
        nifti.read_volume(moved), nifti.read_volume(image), nifti.read_mask(mask), ("Microscopy", "MRI")
    )
    text = (
        "The background channel (top) after registration to this animal's MRI (bottom). The outline is the MRI's brain "
        "mask, and should fit both."
    )
    view = View("T2w", anatomy="background")
    return Part("Microscopy on MRI", quality_facts(quality), [Picture.of(figure, text)], view=view)
