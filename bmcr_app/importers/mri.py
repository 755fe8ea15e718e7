"""MRI files into raw BIDS, in millimetres and with unambiguous headers. The originals are only read.

Each plan checks its files, and returns what is to be written, so that one bad file leaves the dataset as it was.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError, MissingInputError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.importers.options import ImportTarget, announce
from bmcr_app.io.bids.bold import check_repetition, read_events, read_timing
from bmcr_app.io.bids.names import Names, check_label, parse_name
from bmcr_app.io.bids.raw import check_target, register_subject
from bmcr_app.io.files import read_json, remove, sidecar_of, split_extension, write_json
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import header_seconds, header_slice_axis, read_series, series_shape, write_series
from bmcr_app.io.tables.gradients import read_gradients, write_gradients
from bmcr_app.io.tables.tabular import as_written, write_table
from bmcr_app.spaces.install import check_brain_size

Writes = dict[Path, Callable[[Path], None]]
"""For each file of the dataset, the call that writes it."""

_CONTRASTS = ("T2w", "T1w", "MTR")
_SCANNER_KEYS = (
    *("RepetitionTime", "SliceTiming", "SliceEncodingDirection", "DelayTime", "EchoTime", "FlipAngle"),
    *("PhaseEncodingDirection", "TotalReadoutTime", "EffectiveEchoSpacing", "MagneticFieldStrength", "Manufacturer"),
)


def _scanner_keys(source: Path) -> dict[str, Any]:
    """From the JSON file that converters leave beside an image."""
    found = read_json(sidecar_of(source)) if sidecar_of(source).is_file() else {}
    if axis := header_slice_axis(source):  # the copy's header will not have it
        found = {"SliceEncodingDirection": axis, **found}
    return {key: found[key] for key in _SCANNER_KEYS if key in found}


def _image(path: Path, source: Path, keys: Mapping[str, Any]) -> Writes:
    writes: Writes = {path: partial(nifti.write_volume, volume=nifti.read_volume(source))}
    return writes | ({sidecar_of(path): partial(write_json, content=keys)} if keys else {})


def _series(path: Path, source: Path, keys: Mapping[str, Any]) -> Writes:
    """Read once now, to know that it is whole, and again a volume at a time when it is written."""
    grid, count = series_shape(source)
    if not sum(volume.any() for volume in read_series(source)):
        raise DataError(f"{source} is 0 throughout. Export it again.")
    seconds = keys.get("RepetitionTime") if path.parent.name == "func" else None
    write = partial(write_series, grid=grid, count=count, volumes=read_series(source), seconds=seconds)
    return {path: write, sidecar_of(path): partial(write_json, content=keys) if keys else remove}


def _plan_scan(names: Names, contrast: str, source: Path) -> Writes:
    return _image(names.path("anat", f"{'MTRmap' if contrast == 'MTR' else contrast}.nii.gz"), source, {})


def _plan_mt_pair(names: Names, on: Path, off: Path) -> Writes:
    """The images with and without the saturation pulse."""
    if nifti.read_volume(on).data.mean() >= nifti.read_volume(off).data.mean():
        raise DataError(
            f"{on} is not darker than {off}, but the saturation pulse takes signal away. Swap --mt-on and --mt-off, "
            "or export both with one scaling."
        )
    writes: Writes = {}
    for state, source in (("on", on), ("off", off)):
        writes |= _image(names.path("anat", "MTR.nii.gz", mt=state), source, {"MTState": state == "on"})
    return writes


def _table_beside(image: Path, kind: str) -> Path:
    stem = split_extension(image.name)[0]
    for name in (f"{stem}.{kind}", f"{stem}.{kind}s", f"{kind}s"):
        if image.with_name(name).is_file():
            return image.with_name(name)
    raise MissingInputError(f"There is no {stem}.{kind} beside {image}. Give --{kind} FILE.")


def _plan_dwi(names: Names, source: Path, bval: Path | None, bvec: Path | None) -> Writes:
    grid, volumes = series_shape(source)
    tables = (bval or _table_beside(source, "bval"), bvec or _table_beside(source, "bvec"))
    gradients = read_gradients(*tables, volumes, grid.affine)
    if gradients.baselines.all():
        raise DataError(f"{tables[0]} has no diffusion-weighted volume. Give the table that belongs to {source.name}.")
    write = partial(write_gradients, bvec=names.path("dwi", "dwi.bvec"), gradients=gradients, affine=grid.affine)
    image = _series(names.path("dwi", "dwi.nii.gz"), source, _scanner_keys(source))
    return {**image, names.path("dwi", "dwi.bval"): write}


def _repetition(source: Path, given: float | None, keys: Mapping[str, Any], notes: list[str]) -> Any:
    if given is not None:
        if keys.get("RepetitionTime", given) != given:
            notes.append(f"{sidecar_of(source).name} has RepetitionTime {keys['RepetitionTime']}; {given:g} is used.")
        return check_repetition(given, "--repetition-time")
    if "RepetitionTime" in keys:
        return keys["RepetitionTime"]
    in_header = header_seconds(source)
    if in_header in (None, 1):  # 1 is what programs write that do not know it
        raise UsageError(f"{source} does not state its repetition time. Give --repetition-time, in seconds.")
    notes.append(f"The repetition time, {in_header:g} s, is the header's. If that is wrong, give --repetition-time.")
    return check_repetition(float(f"{in_header:.6g}"), f"The repetition time in the header of {source}")


def _plan_bold(names: Names, source: Path, events: Path | None, repetition_s: float | None, notes: list[str]) -> Writes:
    """`names` holds the task."""
    keys = {"TaskName": names.entities["task"], **_scanner_keys(source)}
    keys["RepetitionTime"] = _repetition(source, repetition_s, keys, notes)
    timing = read_timing(source, keys, sidecar_of(source), notes)
    writes: Writes = {names.path("func", "events.tsv"): remove}
    if events:
        found = read_events(events, timing, notes)
        if not found.trial_types:
            raise DataError(f"{events} lists no event. Add a row for each block, or leave out --events.")
        columns: dict[str, Any] = {name: map(as_written, cells) for name, cells in found.table.columns.items()}
        first = {"onset": found.onsets, "duration": found.durations, "trial_type": found.trial_types}
        columns = first | {name: cells for name, cells in columns.items() if name not in first}
        rows = sorted(zip(*columns.values(), strict=True), key=lambda row: row[0])
        writes = {names.path("func", "events.tsv"): partial(write_table, header=list(columns), rows=rows)}
    return _series(names.path("func", "bold.nii.gz"), source, keys) | writes


def _check_runs(path: Path) -> None:
    """The sidecars of a file without a run number would apply to the numbered ones as well."""
    entities, suffix, _ = parse_name(path.name)
    for other in path.parent.glob(f"*_{suffix}.nii*"):
        its = parse_name(other.name)[0]
        if ("run" in its) != ("run" in entities) and {**its, "run": ""} == {**entities, "run": ""}:
            raise UsageError(
                f"{other} exists. Give every run of it a number with --run, or none of them, because the sidecars of "
                "an unnumbered run would apply to all. To keep an unnumbered run, add _run-1 to the names of its "
                "files."
            )


def _write_all(names: Names, writes: Writes, sources: Sequence[Path], *, overwrite: bool) -> None:
    for path in writes:
        if path.exists() and any(path.samefile(source) for source in sources):
            raise UsageError(f"{path} is already in the dataset, and would be overwritten by its own import.")
        if path.exists() and not overwrite:
            raise UsageError(
                f"{path} exists. Give another --subject, --session or --run, or --overwrite to replace it."
            )
        if nifti.is_nifti(path):
            _check_runs(path)
    for path, write in writes.items():
        write(path)
    register_subject(names.root, names.entities)


def import_mri(
    target: ImportTarget,
    images: Mapping[str, Path],
    *,
    bval: Path | None = None,
    bvec: Path | None = None,
    events: Path | None = None,
    task: str | None = None,
    repetition_s: float | None = None,
    run: int | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Import structural, diffusion or functional MRI as NIfTI files in millimetres. All are checked first.

    Parameters
    ----------
    target : ImportTarget
        The dataset and the subject.
    images : mapping of str to Path
        By kind: "T2w", "T1w", "MTR", "mt-on" with "mt-off", "dwi" or "bold".
    bval, bvec : Path, optional
        The gradient table of "dwi", in FSL's format. The default is the files beside the image.
    events : Path, optional
        The table of events of "bold", with onsets and durations in seconds.
    task : str, optional
        The task's label. The default is "rest".
    repetition_s : float, optional
        The repetition time of "bold". The default is that in its JSON file or its header.
    run : int, optional
        The number of this run, if there are several BOLD or diffusion runs.
    feedback : Feedback
        Receives messages and warnings.
    """
    check_target(target.bids, [])
    names = target.names()
    for file in images.values():
        check_brain_size(nifti.read_grid(file), file)
    numbered = {**names.entities, "run": str(run)} if run else names.entities
    notes: list[str] = []
    writes: Writes = {}
    if "bold" in images:
        label = check_label((task or "rest").removeprefix("task-"), "task")
        with_task = Names(names.root, {**numbered, "task": label})
        writes |= _plan_bold(with_task, images["bold"], events, repetition_s, notes)
    if "dwi" in images:
        writes |= _plan_dwi(Names(names.root, numbered), images["dwi"], bval, bvec)
    if "mt-on" in images:
        writes |= _plan_mt_pair(names, images["mt-on"], images["mt-off"])
    for contrast in _CONTRASTS:
        if contrast in images:
            writes |= _plan_scan(names, contrast, images[contrast])
    sources = [*images.values(), *filter(None, (events, bval, bvec))]
    _write_all(names, writes, sources, overwrite=target.overwrite)
    announce(", ".join(images), names, notes, feedback)
