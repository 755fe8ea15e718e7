"""The parts of the pages on what a reviewer has done: the corrections, the landmarks' errors and the verdicts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.wording import listed
from bmcr_app.io.bids.annotations import kind_of_file
from bmcr_app.io.bids.corrections import UserCorrection
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.bids.reviews import Verdict
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.report.links import View
from bmcr_app.report.page import Cell, Part

GROUP = "Review"
_LANDMARK_VIEW_MM = 4
_WHAT = {
    ("tracer", "add"): "Strokes that add tracer",
    ("tracer", "erase"): "Strokes that erase tracer",
    ("site", "add"): "Strokes that add to the injection site",
    ("site", "erase"): "Strokes that erase from the injection site",
    ("exclude", "add"): "Excluded regions",
    ("exclude", "erase"): "Regions that are included again",
    ("section", None): "Excluded sections",
    ("cell", "add"): "Added {} cells",
    ("cell", "delete"): "Deleted {} cells",
    ("landmark", None): "Landmark pairs",
    ("mounted", None): "Corrected mounted sections",
    ("file", None): "Drawn images",
}


@dataclass(frozen=True)
class Tally:
    """How many corrections of one sort a file has, and the numbers of the sections that they touch."""

    what: str
    file: str
    count: int
    sections: Sequence[int]


def tally(file: str, corrections: Sequence[UserCorrection]) -> list[Tally]:
    """Those of the file with this name, by their sort."""
    cells, sorts = "labelled" if kind_of_file(file) == "labelled" else "infected", dict[str, list[UserCorrection]]()
    for one in corrections:
        sorts.setdefault(_WHAT[one.kind, one.values.get("action")].format(cells), []).append(one)
    tallies = []
    for what, own in sorts.items():
        spans = [(one.values["section"], one.values.get("last_section")) for one in own if "section" in one.values]
        sections = {number for first, last in spans for number in range(first, (last or first) + 1)}
        tallies.append(Tally(what, file, len(own), sorted(sections)))
    return tallies


def corrections_part(tallies: Sequence[Tally]) -> Part:
    table: list[Sequence[str | Cell]] = [["Correction", "Count", "Channel", "Sections", "File"]]
    for one in tallies:
        channel = parse_name(one.file)[0].get("stain", "")
        table.append(
            [one.what, Cell.of(one.count), channel, number_ranges(one.sections) if one.sections else "", one.file]
        )
    text = "These results include the corrections below, which are kept in the dataset's derivatives/annotations."
    return Part(
        "Corrections", {"Corrections": f"{sum(one.count for one in tallies):,}"}, table=table, paragraphs=[text]
    )


@dataclass(frozen=True)
class PlacedLandmark:
    """A point in a `brain`'s `own` space, its partner in the `template`, and how far apart they remain."""

    brain: str
    own: str
    template: str
    point: Sequence[float]
    template_point: Sequence[float]
    error_mm: float


def _place(point: Sequence[float], view: View) -> Cell:
    return Cell(", ".join(f"{x:z.2f}" for x in point), link=view.centred(point, _LANDMARK_VIEW_MM))


def landmarks_part(landmarks: Sequence[PlacedLandmark]) -> Part:
    header = ["Landmark", "Registration", "In the brain (mm)", "In the target (mm)", "Remaining error (mm)"]
    table, numbers = list[Sequence[str | Cell]]([header]), Counter[str]()
    for one in landmarks:
        numbers[name := f"{one.brain}, {one.own} to {one.template}"] += 1
        here = _place(one.point, View(one.own, brain=one.brain))
        there = _place(one.template_point, View(one.template, brain=one.brain))
        table.append([Cell.of(numbers[name]), name, here, there, Cell(f"{one.error_mm:.3f}", one.error_mm)])
    errors = [one.error_mm for one in landmarks]
    facts = {"Median error": f"{np.median(errors):.3f} mm", "Largest error": f"{max(errors):.3f} mm"}
    text = (
        "The remaining error is the distance between a landmark's place in the target and where the registration "
        "takes its place in the brain. These landmarks guided the registration, so their errors do not measure its "
        "accuracy. A pair with a much larger error than the others is probably misplaced."
    )
    return Part("Landmarks", facts, table=table, paragraphs=[text])


def corrections_methods(tallies: Sequence[Tally], verdict: Verdict | None) -> str:
    counts = Counter[str]()
    for one in tallies:
        counts[one.what.lower()] += one.count
    made = "; ".join(f"{what}: {count:,}" for what, count in counts.items())
    sentences = [f"The results were corrected by hand ({made})."] if made else []
    if verdict and not verdict.is_outdated:
        sentences.append(f"They were reviewed by eye, and {_word(verdict)}.")
    return " ".join(sentences)


def _word(verdict: Verdict) -> str:
    return "accepted" if verdict.accepts else "rejected"


def _stated(verdict: Verdict) -> str:
    return _word(verdict).capitalize() + ", but the results have changed since" * verdict.is_outdated


def verdict_part(verdict: Verdict) -> Part:
    facts = {"Verdict": _stated(verdict), "Date": verdict.date.partition("T")[0], "Note": verdict.note}
    return Part("Review", {name: text for name, text in facts.items() if text})


def verdict_warnings(verdict: Verdict | None) -> list[str]:
    """For the subject's own page."""
    if verdict is None:
        return []
    rejected = "This subject was rejected in its review, so the group level leaves it out."
    outdated = f"The results have changed since the review {_word(verdict)} them. Review them again in the Explorer."
    return [rejected] * (not verdict.accepts) + [outdated] * verdict.is_outdated


def _subjects(labels: Sequence[str]) -> str:
    return listed([f"sub-{label}" for label in labels])


def group_warnings(verdicts: Mapping[str, Verdict | None]) -> list[str]:
    """`verdicts` is by the label of each subject that was asked for."""
    given, warnings = {label: one for label, one in verdicts.items() if one}, []
    if rejected := [label for label, one in given.items() if not one.accepts]:
        warnings.append(f"Left out of the group level, because their review rejected them: {_subjects(rejected)}.")
    if outdated := [label for label, one in given.items() if one.is_outdated]:
        warnings.append(
            f"The results of {_subjects(outdated)} have changed since their review. Its verdict still counts; review "
            "them again in the Explorer."
        )
    return warnings


def verdicts_part(verdicts: Mapping[str, Verdict | None], files: Sequence[str]) -> Part:
    table: list[Sequence[str | Cell]] = [["Subject", "Verdict", "Date", "Note"]]
    for label, one in verdicts.items():
        stated = (_stated(one), one.date.partition("T")[0], one.note) if one else ("Not reviewed", "", "")
        table.append([Cell(f"sub-{label}", link=f"sub-{label}.html"), *stated])
    counts = Counter(_word(one).capitalize() if one else "Not reviewed" for one in verdicts.values())
    facts = {word: str(counts[word]) for word in ("Accepted", "Rejected", "Not reviewed")}
    text = "Rejected subjects take no part in the analyses on this page. Those that were not reviewed do."
    return Part("Review", facts, table=table, paragraphs=[text], files=files)
