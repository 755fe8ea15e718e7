"""The brains that the participant level has processed, as its outputs alone describe them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids.names import IMPORTED, RESERVED, Names, join_entities, parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import is_stray, natural_key, read_json, sidecar_of

MODALITIES = ("2PE", "BF", "T2w", "dwi")
_ACQUISITION_ENTITIES = ("sub", "ses", "sample", "acq", "stain", "run")


def processed_subjects(root: Path) -> list[str]:
    """The labels, without `sub-`, of the subjects that have a folder of outputs."""
    folders = [path for path in root.glob("sub-*/") if re.fullmatch("sub-[A-Za-z0-9]+", path.name)]
    return sorted((folder.name.removeprefix("sub-") for folder in folders), key=natural_key)


def files_of(root: Path, subject: str, pattern: str) -> list[Path]:
    """A subject's files, in any session."""
    folder = root / f"sub-{subject}"
    found = [path for path in (*folder.glob(pattern), *folder.glob(f"ses-*/{pattern}")) if not is_stray(path.name)]
    return sorted(found, key=lambda path: natural_key(path.name))


def acquisition_of(root: Path, path: Path) -> Names:
    """The names of the acquisition, or of its named channel, that a file belongs to."""
    entities = parse_name(path.name)[0]
    names = Names(root, {key: value for key, value in entities.items() if key in _ACQUISITION_ENTITIES})
    channel = replace(names, is_channel=True)
    own, shared = (Output.BACKGROUND_CHANNEL.path(one, space="2PE") for one in (names, channel))
    return channel if shared.is_file() and not own.is_file() else names


def short_label(names: Names) -> str:
    """Without the usual `sample-brain`."""
    return join_entities({key: value for key, value in names.entities.items() if (key, value) != ("sample", "brain")})


def sidecar_keys(path: Path) -> dict[str, Any]:
    """What a file's sidecar says, if it has one."""
    sidecar = sidecar_of(path)
    return read_json(sidecar) if sidecar.is_file() else {}


@dataclass(frozen=True)
class ProcessedBrain:
    """One acquisition. Its `modality` is the name of its own space."""

    names: Names
    modality: str

    @property
    def subject(self) -> str:
        return self.names.entities["sub"]

    @property
    def label(self) -> str:
        return short_label(self.names)

    @property
    def is_imported(self) -> bool:
        """Whether it is a map that was made elsewhere, and so has no image and no warp of its own."""
        return self.modality == IMPORTED

    @property
    def tracers(self) -> list[ProcessedBrain]:
        """The brain under the names of each of its tracers, or just itself if none has a name."""
        pattern = Output.TRACER_DENSITY.path(self.names.of_channel("*"), space=self.modality)
        found = (acquisition_of(self.names.root, path) for path in sorted(pattern.parent.glob(pattern.name)))
        named = [replace(self, names=names) for names in found if names.is_channel and names.brain == self.names]
        has_unnamed = Output.TRACER_DENSITY.path(self.names, space=self.modality).is_file()
        return [self, *named] if has_unnamed or not named else named

    def xfms(self, space: str) -> tuple[Path, Path]:
        """The transform that carries its images to a space, and the one that carries them back."""
        return self.names.xfm(self.modality, space), self.names.xfm(space, self.modality)

    def reaches(self, space: str) -> bool:
        return all(path.is_file() for path in self.xfms(space))

    @property
    def spaces(self) -> list[str]:
        """The templates that it is registered to."""
        pattern = self.names.xfm(self.modality, "*")
        found = (parse_name(path.name)[0]["to"] for path in sorted(pattern.parent.glob(pattern.name)))
        return [space for space in found if space not in RESERVED and self.reaches(space)]

    def registration(self, space: str) -> dict[str, Any]:
        """The sidecar of the transform to a space."""
        return sidecar_keys(self.xfms(space)[0])

    def own_grid(self, space: str) -> Grid:
        return Grid.from_json(read_json(sidecar_of(self.xfms(space)[1]))["Reference"])

    def is_outdated(self, space: str, grid: Grid, image_digests: Mapping[str, str]) -> bool:
        """Whether it was registered to an earlier form of a template. The other contrasts do not count."""
        about = self.registration(space)
        fitted = about.get("ImageDigests", {})
        target = parse_name(about.get("Sources", [""])[-1].rpartition("/")[2])[1]
        contrasts = [target] if target in fitted else list(fitted)
        if any(image_digests.get(contrast) != fitted[contrast] for contrast in contrasts):
            return True
        return "Reference" in about and not Grid.from_json(about["Reference"]).matches(grid)


def find_acquisitions(root: Path, subject: str) -> list[ProcessedBrain]:
    """Two-photon series, imported maps, and whatever else is registered to a template."""
    found = [(path, "2PE") for path in files_of(root, subject, Output.BACKGROUND_CHANNEL.pattern(space="2PE"))]
    for path in files_of(root, subject, "xfm/*_xfm.h5"):
        ends = parse_name(path.name)[0]
        # Those to 2PE bear the sample's name.
        if ends.get("from") in (*MODALITIES, IMPORTED) and ends.get("to") not in RESERVED:
            found.append((path, ends["from"]))
    brains = (ProcessedBrain(acquisition_of(root, path), modality) for path, modality in found)
    return list({(brain.label, brain.modality): brain for brain in brains}.values())
