"""A study's checked views as training examples, with the pixels and levels that the run gives the network."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND, TRACER, UNUSED, role_of
from bmcr_app.core.errors import DataError, MissingInputError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.wording import listed
from bmcr_app.explorer.stores import open_store
from bmcr_app.io.bids import checked_views
from bmcr_app.io.bids.annotations import Annotations, find_annotations
from bmcr_app.io.bids.channel_annotations import annotations_by_channel
from bmcr_app.io.bids.last_run import records_folder, require_same_dataset
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import acquisition_of, processed_subjects
from bmcr_app.io.bids.processed_tracer import other_series, section_slots
from bmcr_app.nets import examples
from bmcr_app.nets.examples import Example, make_examples
from bmcr_app.nets.labels import MAX_TRAINING_VALUES
from bmcr_app.nets.model import Model
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.unmixing import Unmixing
from bmcr_app.workflows.engine import Record, stored
from bmcr_app.workflows.tracer.detectors import network_levels
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE, section_reader

_ALIKE_PIXELS = 1.1


@dataclass(frozen=True)
class CheckedStudy:
    """The views that were checked in the Explorer: of these `subjects`, or of all."""

    output_dir: Path
    bids_dir: Path
    subjects: Sequence[str] = ()


def _by_section(names: Names, step: str, result: str, kind: type) -> dict[int, Any]:
    path = records_folder(names.root, names.entities["sub"]) / f"{names.label}_{OWN_SPACE}" / f"{step}.json"
    return stored.decode(Record(path).results.get(result, {}), kind, path.parent)


def _annotations(bids_dir: Path, names: Names, roles: Sequence[str]) -> Annotations:
    others = other_series(names.brain)
    shared = find_annotations(bids_dir, names.brain.entities, others=others)
    brain, by_role = annotations_by_channel(bids_dir, names.brain.entities, shared, roles, others)
    return by_role.get(role_of(TRACER, names.channel), brain)


def _examples_of(model: Model, study: CheckedStudy, table: Path, feedback: Feedback) -> Iterator[list[Example]]:
    """Those of each view of one tracer. All of a section go by one name, so that validation shares no pixel."""
    names = acquisition_of(study.output_dir, table)
    path, own = Output.STITCHED_SECTIONS.path(names, space=OWN_SPACE), role_of(TRACER, names.channel)
    if not path.exists() or own not in (store := open_store(path)).channels:
        raise MissingInputError(f"{study.output_dir} lacks the sections of {table.name}. Run the participant level.")
    roles = [TRACER if role == own else role if role == BACKGROUND else UNUSED for role in store.channels]
    slots, pixel_mm = section_slots(names.brain, store.grid.shape[0]), tuple(store.grid.spacing[1:].tolist())
    levels = _by_section(names, "calibrate", "levels", SectionLevels)
    unmixing = _by_section(names.brain, "bleed", "unmixing", Unmixing)
    drawn = _annotations(study.bids_dir, names, store.channels).strokes("tracer")
    for view in (row.values for row in checked_views.read_views(table)):
        number, box = view["section"], checked_views.box_of(view)
        place = f"The view of {names.label} at section {number}, row {view['row']}, column {view['column']}"
        as_stored = store.array().read(roles.index(TRACER), slots[number], *box) if number in slots else None
        if as_stored is None or checked_views.pixels_digest(as_stored) != view["pixels"]:
            feedback.warn(f"{place} is left out, because its section was stitched again. Check it anew.")
            continue
        if checked_views.strokes_digest(view, drawn.strokes if drawn else ()) != view["strokes"]:
            feedback.warn(f"{place} is used as it was checked, though its strokes have changed since.")
        read = section_reader(path, store.grid, roles, slots[number], unmixing.get(number))
        channels = [read(role, box) for role in (TRACER, BACKGROUND) if role in roles]
        labels = np.where(checked_views.read_mask(table, view), examples.TRACER, examples.BACKGROUND)
        known = network_levels(levels[number]) if number in levels and levels[number].tracer else None
        name = f"{names.label} section {number}"
        yield make_examples(model, name, channels, labels, (pixel_mm[0], pixel_mm[1]), levels=known)


def _check_alike(found: Sequence[Example]) -> None:
    sizes = [one.pixel_mm[1] for one in found]
    if max(sizes) > _ALIKE_PIXELS * min(sizes) or len({len(one.image) for one in found}) > 1:
        raise DataError(
            "The checked views differ in their pixel size, or in whether they have a background channel, and one "
            "network serves one kind of image. Name the subjects of one kind after --checked."
        )
    if not any(len(one.positives) for one in found):
        raise DataError("The checked views hold no tracer. Check some that show axons.")


def read_checked_examples(model: Model, study: CheckedStudy, feedback: Feedback) -> list[Example]:
    """Every pixel of a view is labelled: as tracer where its mask was when it was checked, and else as background."""
    require_same_dataset(study.bids_dir, study.output_dir, processed_subjects(study.output_dir))
    tables = {path: parse_name(path.name)[0]["sub"] for path in checked_views.find_view_tables(study.bids_dir)}
    wanted = [label.removeprefix("sub-") for label in study.subjects]
    if lacking := [f"sub-{label}" for label in wanted if label not in tables.values()]:
        raise MissingInputError(f"{study.bids_dir} has no checked views of {listed(lacking)}.")
    found, views = list[Example](), 0
    for table in (path for path, label in tables.items() if not wanted or label in wanted):
        for own in _examples_of(model, study, table, feedback):
            found, views = found + own, views + 1
            if sum(one.image.size for one in found) > MAX_TRAINING_VALUES:
                raise DataError(f"The views pass {MAX_TRAINING_VALUES:,} pixels. Name fewer subjects after --checked.")
    if not found:
        raise MissingInputError(
            f"{study.bids_dir} has no checked views to learn from. Mark some with `bmcr explore OUT --edit BIDS`."
        )
    _check_alike(found)
    feedback.say(f"Learning from {views} checked view(s) in {len({one.name for one in found})} section(s).")
    return found
