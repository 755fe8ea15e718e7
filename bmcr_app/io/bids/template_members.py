"""The participant level's outputs that a population template is made of."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import ProcessedBrain, files_of, sidecar_keys
from bmcr_app.io.bids.scans import MRI_CONTRASTS

_STAINS = ("nissl", "backlit")


@dataclass(frozen=True)
class MemberImage:
    """One subject's image. A two-photon one has `coverage` and perhaps `tracer` maps; any other has a `mask`."""

    label: str
    image: Path
    coverage: Path | None = None
    tracer: Path | tuple[Path, ...] | None = None
    mask: Path | None = None


@dataclass(frozen=True)
class StainedVolume:
    """One sample's volume of one stain, in its native `space`: 2PE or BF."""

    names: Names
    stain: str
    space: str

    @property
    def image(self) -> Path:
        return Output.BRIGHTFIELD_VOLUME.path(self.names, space=self.space, desc=self.stain)

    @property
    def mask(self) -> Path:
        return Output.STAIN_MASK.path(self.names, space=self.space, desc=self.stain)

    @property
    def has_both_hemispheres(self) -> bool:
        return self.space == "2PE" or sidecar_keys(self.image).get("Hemisphere") == "both"

    @property
    def anatomy(self) -> Path:
        """The image that defines its native space."""
        if self.space == "2PE":
            return Output.BACKGROUND_CHANNEL.path(self.names, space="2PE")
        return Output.BRIGHTFIELD_VOLUME.path(self.names, space="BF", desc="nissl")


def names_of(root: Path, path: Path) -> Names:
    """Those of the acquisition that an image belongs to, with all its entities."""
    entities = parse_name(path.name)[0]
    return Names(root, {key: value for key, value in entities.items() if key not in ("space", "desc")})


def find_member_images(root: Path, subject: str) -> dict[str, list[MemberImage]]:
    """A subject's background channels and structural scans, by contrast."""
    found: dict[str, list[MemberImage]] = {}
    for path in sorted(files_of(root, subject, Output.BACKGROUND_CHANNEL.pattern(space="2PE"))):
        names = names_of(root, path)
        coverage = Output.COVERAGE.path(names, space="2PE")
        densities = (Output.TRACER_DENSITY.path(one.names, space="2PE") for one in ProcessedBrain(names, "2PE").tracers)
        tracers = tuple(filter(Path.exists, densities))
        if coverage.exists():
            member = MemberImage(names.label, path, coverage, tracers[0] if len(tracers) == 1 else tracers or None)
            found.setdefault("2PE", []).append(member)
    for contrast in MRI_CONTRASTS:
        for path in sorted(files_of(root, subject, f"anat/*_space-T2w_desc-preproc_{contrast}.nii.gz")):
            names = names_of(root, path)
            session = Names(root, {key: value for key, value in names.entities.items() if key in ("sub", "ses")})
            mask = Output.ANAT_MASK.path(session, space="T2w")
            if mask.exists():
                found.setdefault(contrast, []).append(MemberImage(names.label, path, mask=mask))
    return found


def find_stained(root: Path, subject: str) -> list[StainedVolume]:
    """A subject's Nissl and backlit volumes. A reconstruction gives way to sections placed in a two-photon volume."""
    found: dict[tuple[str, str], StainedVolume] = {}
    for path in sorted(files_of(root, subject, Output.BRIGHTFIELD_VOLUME.pattern(space="*", desc="*"))):
        entities, names = parse_name(path.name)[0], names_of(root, path)
        stain, space = entities.get("desc", ""), entities["space"]
        if stain in _STAINS and space in ("2PE", "BF"):
            found.setdefault((names.label, stain), StainedVolume(names, stain, space))
    return [one for one in found.values() if one.mask.is_file()]


def reconstructed_brains(root: Path, subject: str) -> list[MemberImage]:
    """A subject's whole brains that were reconstructed from Nissl sections alone."""
    found = [one for one in find_stained(root, subject) if (one.stain, one.space) == ("nissl", "BF")]
    return [MemberImage(one.names.label, one.image, mask=one.mask) for one in found if one.has_both_hemispheres]
