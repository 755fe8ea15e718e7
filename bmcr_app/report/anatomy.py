"""The parts of a subject's page for structural MRI."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.io.bids.scans import Scan
from bmcr_app.io.images import nifti
from bmcr_app.report import volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.registration import quality_facts


def anatomy_part(
    scans: Sequence[Scan], images: Sequence[Path], mask_file: Path, volume_mm3: float, annotations: Sequence[Path]
) -> Part:
    """`images` are the corrected scans."""
    mask = nifti.read_mask(mask_file)
    centre = mask.grid.to_world(np.argwhere(mask.data).mean(axis=0))
    part = Part("MRI")
    part.facts = {
        "Scans": ", ".join(path.name for scan in scans for path in scan.sources),
        "Brain volume": f"{volume_mm3:,.0f} mm³",
        "Annotations used": ", ".join(path.name for path in annotations) or "none",
    }
    for scan, path in zip(scans, images, strict=True):
        image = nifti.read_volume(path)
        if scan.saturated:
            part.facts[f"Median MTR, from {scan.path.name}"] = f"{np.median(image.data[mask.data]):.1f}%"
        if scan is scans[0]:
            text = f"The corrected {scan.contrast} image, with the brain mask."
        else:
            text = f"The {scan.contrast} image, aligned to the first. The same mask should fit it."
        part.pictures.append(Picture.of(volumes.mask_figure(image, mask, centre), text))
    return part


def anatomy_methods(scans: Sequence[Scan]) -> str:
    corrected = "MRI other than MTR was corrected for intensity bias with N4."
    paired = "MTR was computed as 100 (M0 − Msat) / M0, after the saturated image was rigidly aligned to the other."
    return f"{paired} {corrected}" if any(scan.saturated for scan in scans) else corrected


def microscopy_on_mri(moved: Path, image: Path, mask: Path, quality: Mapping[str, Any]) -> Part:
    """`moved` is the background channel on the grid of the MRI `image`."""
    figure = volumes.registration_figure(
        nifti.read_volume(moved), nifti.read_volume(image), nifti.read_mask(mask), ("Microscopy", "MRI")
    )
    picture = Picture.of(figure, "The background channel registered to the MRI, under the MRI's brain mask.")
    return Part("Microscopy on MRI", quality_facts(quality), [picture])
