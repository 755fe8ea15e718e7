"""Users' lengths into millimetres, with a check against the wrong unit."""

from __future__ import annotations

import math

from bmcr_app.core.errors import DataError

_MM_PER_UNIT = {
    **dict.fromkeys(("m", "meter"), 1e3),
    **dict.fromkeys(("mm", "millimeter"), 1.0),
    **dict.fromkeys(("um", "μm", "micron", "microns", "micrometer"), 1e-3),
    **dict.fromkeys(("nm", "nanometer"), 1e-6),
}
PIXEL_RANGE_UM = (0.1, 500.0)
SPACING_RANGE_UM = (0.5, 2000.0)


def mm_per(unit: object, where: object) -> float:
    """Millimetres in one `unit`. `where` names its source in a message."""
    try:
        return _MM_PER_UNIT[str(unit).strip().casefold()]
    except KeyError:
        raise DataError(f"{where}: {unit!r} is not a unit of length. Use um, mm or nm.") from None


def _checked(micrometres: float, limits: tuple[float, float], what: str, where: object) -> float:
    low, high = limits
    if math.isfinite(micrometres) and low <= micrometres <= high:
        return micrometres / 1000
    fix = "Correct the value or its unit."
    if 0 < micrometres < low:
        fix = f"If the value is in mm, write {micrometres * 1000:g} and the unit µm (um)."
    elif low <= micrometres / 1000 <= high:
        fix = f"If {micrometres / 1000:g} µm is meant, correct the unit: µm (um), not mm."
    raise DataError(f"{where}: a {what} of {micrometres:g} µm is outside {low:g} to {high:g} µm. {fix}")


def pixel_mm(micrometres: float, where: object) -> float:
    return _checked(micrometres, PIXEL_RANGE_UM, "pixel size", where)


def spacing_mm(micrometres: float, where: object) -> float:
    return _checked(micrometres, SPACING_RANGE_UM, "section spacing", where)
