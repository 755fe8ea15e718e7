"""Sort a subject's NIfTI files into the kinds of MRI that the app uses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bmcr_app.io.bids.names import parse_name

MRI_CONTRASTS = ("T2w", "T1w", "MTR")
_STRUCTURAL_ENTITIES = {"sub", "ses", "sample", "acq", "stain", "run"}
_RECORDINGS = {("dwi", "dwi"), ("func", "bold")}


@dataclass(frozen=True)
class Scan:
    """One MRI file. `contrast` is its BIDS suffix. Of an MTR pair, `path` is mt-off and `saturated` is mt-on."""

    entities: Mapping[str, str]
    contrast: str
    path: Path
    saturated: Path | None = None

    @property
    def sources(self) -> list[Path]:
        return [self.path, *filter(None, [self.saturated])]


@dataclass(frozen=True)
class Scans:
    """`recordings` are the series of volumes, `dwi` and `bold`, with all their entities."""

    structural: list[Scan] = field(default_factory=list)
    recordings: list[Scan] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)


def _partner(path: Path, state: str, paths: Iterable[Path]) -> Path | None:
    entities, suffix, _ = parse_name(path.name)
    return next((other for other in paths if parse_name(other.name)[:2] == ({**entities, "mt": state}, suffix)), None)


def sort_scans(paths: Iterable[Path]) -> Scans:
    """Of two structural scans whose outputs would have one name, a finished map or else the first is taken."""
    scans, paths = Scans(), sorted(paths, key=lambda path: "mt" in parse_name(path.name)[0])
    for path in paths:
        entities, suffix, _ = parse_name(path.name)
        contrast, magnitude = suffix.removesuffix("map"), entities.get("part", "mag") == "mag"
        kept = {key: value for key, value in entities.items() if key in _STRUCTURAL_ENTITIES}
        if (path.parent.name, suffix) in _RECORDINGS and magnitude:
            scans.recordings.append(Scan(entities, suffix, path))
        elif path.parent.name != "anat" or contrast not in MRI_CONTRASTS or not magnitude:
            scans.unused.append(path.name)
        elif any(path in scan.sources for scan in scans.structural):
            continue
        elif any((scan.entities, scan.contrast) == (kept, contrast) for scan in scans.structural):
            scans.unused.append(path.name)
        elif suffix != "MTR" or "mt" not in entities:
            scans.structural.append(Scan(kept, contrast, path))
        elif (off := _partner(path, "off", paths)) and (on := _partner(path, "on", paths)):
            scans.structural.append(Scan(kept, contrast, off, on))
        else:
            scans.unused.append(f"{path.name} (it lacks its mt-{'on' if off else 'off'} partner)")
    return scans
