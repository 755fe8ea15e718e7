"""The contrasts of earlier runs. Their sidecars say what was asked, so that a later run can keep them up to date."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.files import read_json
from bmcr_app.statistics.settings import ContrastSettings


@dataclass(frozen=True)
class EarlierContrast:
    column: str
    settings: ContrastSettings


def contrast_label(path: Path) -> str | None:
    """That in the name of an output or a record."""
    return parse_name(path.name)[0].get("contrast")


def earlier_contrasts(output_dir: Path) -> dict[str, EarlierContrast]:
    """By their labels. If a run was stopped halfway, the sidecar that was written last counts."""
    found = {}
    for path in sorted(output_dir.glob("group/*contrast-*_stats.json"), key=lambda path: path.stat().st_mtime_ns):
        keys, label = read_json(path), contrast_label(path)
        if label and {"Column", "ContrastParameters"} <= keys.keys():
            try:
                settings = TypeAdapter(ContrastSettings).validate_python(keys["ContrastParameters"])
            except ValidationError:
                raise DataError(f"{path}: its ContrastParameters cannot be read. Delete that file.") from None
            found[label] = EarlierContrast(str(keys["Column"]), settings)
    return dict(sorted(found.items()))
