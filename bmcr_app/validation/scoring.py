"""Score every reference, and summarise the scores beside the papers' figures."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity.correlation import pearson
from bmcr_app.core.errors import MissingInputError
from bmcr_app.core.wording import listed
from bmcr_app.io.images import nifti
from bmcr_app.io.images import raster as image_files
from bmcr_app.io.tables import tabular
from bmcr_app.validation import images, places
from bmcr_app.validation.references import NothingToScoreError, ReferenceFile, Score, ScoredRun, find_references

Row = dict[str, Any]
SUMMARY = ("check", "space", "measure", "n", "median", "mean", "least", "most", "papers")
_PAPERS = {
    ("landmarks", "error_mm"): "BMCR: no more than between raters",
    ("injection centres", "error_mm"): "Majka: mean 0.6, most 1.36",
    ("injection centres", "same_area"): "Majka: 17 of 17",
    ("injection mask", "dice"): "BMCR's overlap: median 0.70, least 0.34",
    ("cortex mask", "dice"): "BMCR, between templates: 0.941 to 0.961",
    ("injection cells", "recall"): "BMCR: 0.91",
    ("injection cells", "precision"): "BMCR: 0.85",
    ("cells by area", "correlation"): "Majka: 0.83",
}
MEASURES = {
    "error_mm": "Distance from the reference; for a landmark, the median over raters, in the subject.",
    "between_raters_mm": "The median distance between the raters' places for a landmark.",
    "as_good_as_raters": "1 if error_mm is at most between_raters_mm.",
    "same_area": "1 if the centre lies in the stated area.",
    "same_hemisphere": "1 if it lies on the same side.",
    "dice": "Twice what both marked, over the sum of what each did. For cells this is F1.",
    "precision": "The share of what was found that the reference has too.",
    "recall": "The share of the reference that was found.",
    "correlation": "Pearson's, over voxels or over the percentages of cells in areas.",
    "volume_ratio": "Tracer volume over the reference's.",
    "automatic_percent": "An area's part of the cells in the listed areas, less the injected one.",
    "expert_percent": "The same, by the reference.",
}
_Scorer = Callable[[ScoredRun, ReferenceFile], Iterator[Score]]


def _scorer(reference: ReferenceFile) -> _Scorer | None:
    entities = reference.entities
    suffix = reference.suffix
    desc = reference.entities.get("desc")
    if reference.extension in tabular.EXTENSIONS and suffix == "injections":
        return places.score_centres
    if "sub" not in entities and not {"tpl", "to"} <= entities.keys():
        return None
    if reference.extension in nifti.READABLE:
        if (suffix == "mask" and images.mask_kind(reference)) or (suffix == "dseg" and "atlas" in entities):
            return images.score_anatomy
        known = {("injection", "mask"): images.score_injection_mask, ("tracer", "density"): images.score_density}
        return known.get((str(desc), suffix))
    if reference.extension in tabular.EXTENSIONS:
        counts = dict.fromkeys(("connectivity", "counts"), places.score_counts)
        return {"cells": places.score_cells, **counts}.get(suffix)
    if reference.path.suffix.lower() in (*image_files.TIFF, ".png") and "plane" in entities:
        return images.score_tracer
    return places.score_simulated_centre if reference.path.name.endswith("_truth.json") else None


def score_references(results: ScoredRun, folder: Path) -> list[Score]:
    """Score a run against every reference in a folder, choosing the measures by each file's name.

    Parameters
    ----------
    results
        The run. A reference that cannot be scored is added to its notes.
    folder
        Landmarks, masks, cells and injection centres, named like the outputs that they judge.

    Returns
    -------
    One score for each reference, item and measure. Distances are in mm.
    """
    tasks = dict[Path, Callable[[], Iterator[Score]]]()
    landmarks = dict[Path, list[ReferenceFile]]()
    unknown = []
    for reference in find_references(folder):
        path = reference.path
        if reference.suffix == "landmarks" and "to" in reference.entities and reference.extension in tabular.EXTENSIONS:
            raters = landmarks.setdefault(path.with_name(re.sub("_rater-[^_]*", "", path.stem)), [])
            raters.append(reference)
            tasks[raters[0].path] = partial(places.score_landmarks, results, raters)
        elif scorer := _scorer(reference):
            tasks[path] = partial(scorer, results, reference)
        elif reference.extension != ".json" and not path.name.startswith(("README", "participants.")):
            unknown.append(path.name)
    if unknown:
        results.notes.append(f"Not scored, because their names match no kind of reference: {listed(unknown)}.")
    scores, passed = list[Score](), dict[str, list[str]]()
    for path, task in tasks.items():
        try:
            scores += [score for score in task() if np.isfinite(score.value)]
        except NothingToScoreError as error:
            passed.setdefault(str(error), []).append(path.name)
    results.notes += [f"Not scored, because {why}: {listed(names)}." for why, names in passed.items()]
    if not scores:
        example = "sub-01/micr/sub-01_sample-brain_to-MBMv3_landmarks.tsv"
        raise MissingInputError(
            " ".join([f"Nothing in {folder} can be scored.", *results.notes[:3], f"Name files like {example}."])
        )
    return scores


def values_of(scores: Sequence[Score], measure: str) -> list[float]:
    return [score.value for score in scores if score.measure == measure]


def group_by(scores: Sequence[Score], *fields: str) -> dict[tuple[str, ...], list[Score]]:
    groups: dict[tuple[str, ...], list[Score]] = {}
    for score in scores:
        groups.setdefault(tuple(getattr(score, name) for name in fields), []).append(score)
    return groups


def summarise(scores: Sequence[Score]) -> list[Row]:
    """Percentages of cells are correlated over all injections together, as Majka et al. do."""
    rows: list[tuple[Any, ...]] = []
    for (check, space), own in group_by(scores, "check", "space").items():
        if expert := values_of(own, "expert_percent"):
            r = float(pearson(np.array(values_of(own, "automatic_percent")), np.array(expert)))
            rows.append((check, space, "correlation", len(expert), r, r, r, r))
            continue
        for measure in dict.fromkeys(score.measure for score in own):
            values = values_of(own, measure)
            figures = (float(of(values)) for of in (np.median, np.mean, min, max))
            rows.append((check, space, measure, len(values), *figures))
    return [dict(zip(SUMMARY, (*row, _PAPERS.get((row[0], row[2]))), strict=True)) for row in rows]
