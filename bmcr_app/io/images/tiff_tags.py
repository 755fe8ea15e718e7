"""What TIFF files other than OME say of their sizes and values: ImageJ's description, Aperio's, and plain tags."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import tifffile

from bmcr_app.core.errors import DataError
from bmcr_app.io.images.scene import ImageHeader, as_pixel

_IMAGEJ_MM = {
    **dict.fromkeys(("micron", "microns", "um", "μm", "\\u00b5m", "\\u03bcm", "micrometer"), 1e-3),
    **dict.fromkeys(("mm", "millimeter"), 1.0),
    **dict.fromkeys(("nm", "nanometer"), 1e-6),
    "cm": 10.0,
}
_PRINTING_DPI = (300, 350, 360, 400, 600, 720, 1200, 2400)
_LEAST_PER_CM = 100
_POLYNOMIALS = range(4)
"""ImageJ's numbers for the straight line and the polynomials up to the fourth degree."""


def _imagej_sizes(header: ImageHeader, page: Any, keys: dict[str, Any]) -> ImageHeader:
    def mm_in(key: str) -> float:
        return _IMAGEJ_MM.get(str(keys.get(key, keys.get("unit"))).casefold(), 0.0)

    across, down = page.resolution
    pixel = as_pixel(mm_in("yunit") / down, mm_in("unit") / across) if across and down else None
    spacing = abs(float(keys.get("spacing", 0))) * mm_in("zunit")
    return replace(header, pixel_mm=pixel, spacing_mm=spacing or None)


def with_tag_sizes(header: ImageHeader, tiff: Any, page: Any) -> ImageHeader:
    """The header with the sizes that the file states. Dots per inch are about paper, and do not count."""
    if tiff.is_imagej:
        return _imagej_sizes(header, page, tiff.imagej_metadata)
    if page.is_svs and (match := re.search(r"MPP\s*=\s*([0-9.]+)", page.description)):
        return replace(header, pixel_mm=as_pixel(float(match[1]) / 1000, float(match[1]) / 1000))
    if page.resolutionunit != tifffile.RESUNIT.CENTIMETER:
        return header
    across, down = page.resolution
    if min(across, down) <= _LEAST_PER_CM or round(across * 2.54) in _PRINTING_DPI:
        return header
    return replace(header, pixel_mm=(10 / down, 10 / across), size_is_sure=page.is_ndpi)


def imagej_calibration(tiff: Any, path: Path) -> list[float] | None:
    """The polynomial from stored to true values, lowest power first, if there is one."""
    keys = tiff.imagej_metadata or {}
    if "cf" not in keys:
        return None
    if keys["cf"] not in _POLYNOMIALS:
        raise DataError(
            f"{path} has an ImageJ calibration that is not a polynomial (cf={keys['cf']}). In Fiji, apply it with "
            "Image > Type > 32-bit, or remove it in Analyze > Calibrate, and save the image again."
        )
    coefficients = [float(keys.get(f"c{power}", 0)) for power in range(keys["cf"] + 2)]
    return None if coefficients == [0, 1] else coefficients
