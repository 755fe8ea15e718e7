"""What an output folder holds, by brain and space."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import MissingInputError, NoMatchError
from bmcr_app.io.bids.names import IMPORTED, join_entities, parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import sidecar_keys
from bmcr_app.io.files import list_folder, natural_key

_BRAIN = ("sub", "ses", "sample", "acq", "run")
_KINDS = (".nii.gz", ".nii", ".ome.zarr", ".tsv", ".h5")


def key_of(output: Output, about: str | None = None) -> str:
    """What the files of a kind are looked up by. `about` is their `desc` or `param`, where the table leaves it open."""
    return f"{about or output.desc}_{output.ending}"


_OF_A_SERIES = (key_of(Output.BACKGROUND_CHANNEL), key_of(Output.STITCHED_SECTIONS))


@dataclass(frozen=True)
class OutputFile:
    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @property
    def what(self) -> str:
        """As `key_of` gives it, such as `tracer_density.nii.gz`."""
        about = self.entities.get("param") or self.entities.get("desc", "")
        return f"{about}_{self.suffix}{'.nii.gz' if self.extension == '.nii' else self.extension}"


@dataclass
class BrainOutputs:
    """The outputs of one brain. `dataset` is the output folder, or the Connectivity Atlas's folder within it."""

    name: str
    subject: str
    dataset: Path
    outputs: list[OutputFile] = field(default_factory=list)

    @property
    def spaces(self) -> list[str]:
        return list(dict.fromkeys(one.entities["space"] for one in self.outputs if "space" in one.entities))

    @cached_property
    def imported(self) -> dict[str, Any]:
        """The sidecar of a map that was made elsewhere; empty for any other brain."""
        density = self.find(key_of(Output.TRACER_DENSITY), IMPORTED)
        return sidecar_keys(density) if density else {}

    def find(self, what: str, space: str, **entities: str | None) -> Path | None:
        """The first such file, which of several resolutions is the finest."""
        wanted = {"space": space, **entities}.items()
        fitting = (one for one in self.outputs if all(one.entities.get(key) == value for key, value in wanted))
        return next((one.path for one in fitting if one.what == what), None)

    def stains(self, space: str) -> list[str | None]:
        """The retrograde tracers, where file names tell them apart. Other files bear the stain of their sections."""
        keys = (key_of(Output.RETROGRADE_CELLS), key_of(Output.CELL_DENSITY, "retrograde"))
        cells = (one for one in self.outputs if one.what in keys)
        found = [one.entities.get("stain") for one in cells if one.entities.get("space") == space]
        return list(dict.fromkeys(filter(None, found))) or [None]

    @property
    def tracers(self) -> list[str | None]:
        """The names of the anterograde tracers. None is the one without a name, or the lack of any."""
        found = (one.entities.get("stain") for one in self.outputs if one.what == key_of(Output.TRACER_DENSITY))
        return list(dict.fromkeys(found)) or [None]

    @property
    def cell_channels(self) -> list[str | None]:
        """The names of the channels of cells. None is the one without a name."""
        found = (one.entities.get("stain") for one in self.outputs if one.what == key_of(Output.LABELLED_CELLS))
        return list(dict.fromkeys(found))

    def transforms(self, space: str) -> dict[str, tuple[Path, Path]]:
        """By template, the image transforms from one of the brain's own spaces and back."""
        files = {(one.entities.get("from"), one.entities.get("to")): one.path for one in self.outputs}
        return {
            to: (path, files[to, space]) for (of, to), path in files.items() if of == space and to and (to, of) in files
        }


def _datasets(root: Path) -> list[Path]:
    return [root, *(folder for folder in list_folder(root) if any(folder.glob("space-*_injections.tsv")))]


def _outputs(dataset: Path) -> Iterator[OutputFile]:
    folders = (folder for levels in ("sub-*/*", "sub-*/ses-*/*") for folder in sorted(dataset.glob(levels)))
    for folder in (one for one in folders if one.name in ("micr", "anat", "dwi", "xfm") and one.is_dir()):
        for path in list_folder(folder):
            entities, suffix, extension = parse_name(path.name)
            if extension in _KINDS and entities.get("sub"):
                yield OutputFile(path, entities, suffix, extension)


def find_brains(root: Path, subjects: Sequence[str] | None = None) -> list[BrainOutputs]:
    """Files that link to a place outside the folder are left out."""
    found: dict[tuple[Path, str, str], list[OutputFile]] = defaultdict(list)
    for dataset in _datasets(root):
        outputs = [one for one in _outputs(dataset) if one.path.resolve().is_relative_to(root)]
        series = {(one.entities["sub"], one.entities.get("stain")) for one in outputs if one.what in _OF_A_SERIES}
        for output in outputs:
            own = {key: output.entities.get(key) for key in _BRAIN}
            if (own["sub"], output.entities.get("stain")) in series:  # it tells two-photon series apart
                own["stain"] = output.entities.pop("stain", None)
            name = join_entities({**own, "sample": None if own["sample"] == "brain" else own["sample"]})
            name = name if dataset == root else f"{dataset.name}/{name}"
            found[dataset, name, output.entities["sub"]].append(output)
    brains = [BrainOutputs(name, subject, dataset, outputs) for (dataset, name, subject), outputs in found.items()]
    if not brains:
        raise MissingInputError(f"{root} holds no results of bmcr-app. Give the folder that was its OUT.")
    labels = [label.removeprefix("sub-") for label in subjects or ()]
    known = {brain.subject for brain in brains}
    if unknown := [label for label in labels if label not in known]:
        raise NoMatchError(f"{root} has no subject {unknown[0]!r}. Choose from: {', '.join(sorted(known))}.")
    chosen = (brain for brain in brains if not labels or brain.subject in labels)
    return sorted(chosen, key=lambda brain: (brain.dataset != root, natural_key(brain.name)))
