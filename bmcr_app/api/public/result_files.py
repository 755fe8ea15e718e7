"""The files of an output folder under the names by which a user asks for them, and the choice of exactly one."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from bmcr_app.core.errors import NoMatchError, UsageError
from bmcr_app.io.bids.dataset import DEFAULT_SAMPLE
from bmcr_app.io.bids.names import ENTITY_ORDER, IMPORTED, parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import files_of
from bmcr_app.io.files import list_folder, natural_key

IMAGE, TABLE, STORE = "image", "table", "stack of sections"
OWN_SPACES = {"micr": ("2PE", "BF", IMPORTED), "anat": ("T2w",), "dwi": ("dwi",), "func": ("bold",)}
"""By folder, the spaces in which its data were acquired. A subject's own space is the first that it has."""

_FORMS = {".nii.gz": IMAGE, ".nii": IMAGE, ".tsv": TABLE, ".ome.zarr": STORE}
_SHORT_NAMES = {
    Output.TRACER_DENSITY: "density",
    Output.TRACER_INTENSITY: "intensity",
    Output.BACKGROUND_CHANNEL: "background",
    Output.T2W: "T2w",
    Output.T1W: "T1w",
    Output.MTR: "MTR",
    Output.SECTION_TABLE: "section_table",
    **dict.fromkeys((Output.OWN_ATLAS, Output.ANAT_ATLAS, Output.DWI_ATLAS, Output.BOLD_ATLAS), "atlas"),
    **dict.fromkeys((Output.ANAT_MASK, Output.DWI_MASK, Output.BOLD_MASK), "brain_mask"),
}
_ALSO_CALLED = {
    Output.INJECTION_MASK: "injection",
    Output.INJECTION_SITES: "sites",
    Output.AXON_LENGTH: "length",
    Output.AXON_ORIENTATION: "orientation",
    Output.TRACER_QUALITY: "quality",
    Output.TRACER_RECOVERY: "recovery",
    Output.TRACER_PATCHES: "patches",
    Output.TRACER_LAYERS: "layers",
}
_NAMED_BY_CONTENT = ("dwimap", "BF", "FLUO")
"""Suffixes that say less than the `param` or `desc` before them: a user asks for `fa` or `nissl`."""

_OF_AN_INJECTION = (
    *(Output.INJECTION_STREAMLINES, Output.STREAMLINE_DENSITY, Output.STREAMLINE_DIRECTIONS),
    *(Output.AGREEMENT_MAP, Output.AGREEMENT_SCORES, Output.AGREEMENT_CURVES),
)
_KEYWORDS = {"ses": "session", "stain": "tracer"}
_ENTITIES = {"session": "ses", "tracer": "stain", "hemisphere": "hemi"}


def _snake_case(word: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", word).lower()


def _plain(name: str) -> str:
    """`axonLength`, `axon_length` and `Axon length` are one name."""
    return re.sub(r"[\s_-]", "", name).casefold()


def entity_of(keyword: str) -> str:
    if (entity := _ENTITIES.get(keyword, keyword)) not in ENTITY_ORDER:
        known = (_KEYWORDS.get(key, key) for key in ENTITY_ORDER if key not in ("tpl", "sub"))
        raise UsageError(f"`{keyword}` is no part of a file's name. Choose from: {', '.join(known)}.")
    return entity


@dataclass(frozen=True, eq=False)
class ResultFile:
    """The first of `names` is its kind. `output` is None for a transform, and for a file of the group level."""

    path: Path
    entities: Mapping[str, str]
    form: str
    names: tuple[str, ...]
    output: Output | None = None

    @property
    def kind(self) -> str:
        return self.names[0]

    @property
    def space(self) -> str | None:
        return self.entities.get("space")

    def is_called(self, name: str) -> bool:
        return _plain(name) in map(_plain, self.names)


def _names(output: Output, entities: Mapping[str, str]) -> tuple[str, ...]:
    about, own = entities.get("param") or entities.get("desc"), output.name.lower()
    if output in _SHORT_NAMES or output.desc or not about:
        kind = _SHORT_NAMES.get(output, own)
    else:
        kind = _snake_case(about if output.suffix in _NAMED_BY_CONTENT else f"{about}_{output.suffix}")
    return tuple(filter(None, (kind, own, about and f"{about}_{output.suffix}", _ALSO_CALLED.get(output))))


def _is_ours(path: Path, entities: Mapping[str, str]) -> bool:
    """Not a user's renamed copy, nor an image that they unpacked beside ours, which no run would keep current."""
    is_unpacked = path.suffix == ".nii" and path.with_suffix(".nii.gz").exists()
    return entities.keys() <= set(ENTITY_ORDER) and not is_unpacked


def subject_files(root: Path, subject: str) -> list[ResultFile]:
    """From their names alone."""
    found = []
    for path in (path for folder in (*OWN_SPACES, "xfm") for path in files_of(root, subject, f"{folder}/*")):
        entities, suffix, extension = parse_name(path.name)
        if entities.get("sub") != subject or not _is_ours(path, entities):
            continue
        if (suffix, extension) == ("xfm", ".h5"):
            found.append(ResultFile(path, entities, "file", ("transform",)))
        elif output := Output.of(path):
            if output in _OF_AN_INJECTION or entities.get("space") == "2PE":  # in `dwi`, the usual sample is not named
                entities.setdefault("sample", DEFAULT_SAMPLE)
            found.append(ResultFile(path, entities, _FORMS.get(extension, "file"), _names(output, entities), output))
    return found


def group_files(root: Path) -> list[ResultFile]:
    """Their kind is their suffix."""
    found = []
    for path in list_folder(root / "group") if (root / "group").is_dir() else ():
        entities, suffix, extension = parse_name(path.name)
        if extension in _FORMS and _is_ours(path, entities):
            found.append(ResultFile(path, entities, _FORMS[extension], (suffix,)))
    return found


def distinct(values: Iterable[str | None]) -> list[str]:
    return sorted({value for value in values if value}, key=natural_key)


def as_listing(files: Sequence[ResultFile]) -> pd.DataFrame:
    """A row for each file, with a column for each keyword that tells them apart."""
    keys = [key for key in ENTITY_ORDER if key != "sub" and any(key in one.entities for one in files)]
    rows = [(one.kind, one.form, *map(one.entities.get, keys), one.path) for one in files]
    return pd.DataFrame(rows, columns=["kind", "form", *(_KEYWORDS.get(key, key) for key in keys), "path"])


@dataclass(frozen=True)
class Candidates:
    """The files that are still in question. Each refusal lists what `owner` has in place of `what` was asked for."""

    files: Sequence[ResultFile]
    owner: str
    what: str = "file"

    def keeping(self, files: Iterable[ResultFile]) -> Candidates:
        return replace(self, files=list(files))

    def preferring(self, is_better: Callable[[ResultFile], bool]) -> Candidates:
        return self.keeping([one for one in self.files if is_better(one)] or self.files)

    def values(self, entity: str) -> list[str]:
        return distinct(one.entities.get(entity) for one in self.files)

    def of_kind(self, kind: str, form: str | None) -> Candidates:
        alike = [one for one in self.files if form in (None, one.form)]
        if named := [one for one in alike if one.is_called(str(kind))]:
            return replace(self, files=named, what=str(kind))
        kinds = distinct(one.kind for one in alike)
        fix = f"Choose from: {', '.join(kinds)}." if kinds else "It has none at all."
        raise NoMatchError(f"{self.owner} has no {form or 'file'} of the kind {kind!r}. {fix}")

    def refusal(self, keyword: str, wanted: str, choices: Sequence[str]) -> NoMatchError:
        fix = f"Choose from: {', '.join(choices)}." if choices else f"Leave out `{keyword}`."
        return NoMatchError(f"{self.owner} has no {self.what} with the {keyword} {wanted!r}. {fix}")

    def where(self, keyword: str, wanted: object) -> Candidates:
        """None asks for any value, and an empty text for the files without one."""
        entity = entity_of(keyword)
        if wanted is None:
            return self
        value = str(wanted).removeprefix("tpl-" if entity == "space" else f"{entity}-")
        if not (fitting := [one for one in self.files if one.entities.get(entity, "") == value]):
            raise self.refusal(keyword, value, self.values(entity))
        return self.keeping(fitting)

    def in_own_space(self) -> Candidates | None:
        """Those in the space in which they were acquired; of the first kind of data that has any."""
        for folder, spaces in OWN_SPACES.items():
            if own := [one for one in self.files if one.path.parent.name == folder and one.space in spaces]:
                return self.keeping(own)
        return None

    def require_one(self, *entities: str) -> None:
        for entity in entities:
            if len(values := {one.entities.get(entity, "") for one in self.files}) > 1:
                keyword, shown = _KEYWORDS.get(entity, entity), sorted(values, key=natural_key)
                raise UsageError(
                    f"{self.owner} has more than one {keyword} for its {self.what}. "
                    f"Choose from: {', '.join(f'{keyword}={value!r}' for value in shown)}."
                )

    def only(self) -> ResultFile:
        """Never a guess among several."""
        self.require_one(*ENTITY_ORDER)
        if len(self.files) > 1:
            raise UsageError(f"{self.what} could be any of {', '.join(one.path.name for one in self.files)}.")
        return self.files[0]
