"""Scores of images: masks, parcellations, tracer densities, and tracer drawn on sections."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bmcr_app.connectivity.correlation import pearson
from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti, raster
from bmcr_app.io.images.store import labels_folder
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.routes import route
from bmcr_app.spaces.templates import MASKS
from bmcr_app.validation.metrics import label_dice, mask_scores
from bmcr_app.validation.references import NothingToScoreError, ReferenceFile, Score, ScoredRun

_BACKGROUND, _TRACER, _ARTEFACT = 1, 2, 3
_MOST_CLASSES = 8
"""An image with more values is a mask with soft edges, or with a number for each axon."""


def _warn_if_apart(results: ScoredRun, reference: ReferenceFile, scores: dict[str, float]) -> None:
    if not scores["dice"] > 0:
        results.notes.append(f"{reference.path.name} does not overlap the result. Check its header and its space.")


def score_injection_mask(results: ScoredRun, reference: ReferenceFile) -> Iterator[Score]:
    """On the subject's own grid."""
    brain = results.brain(reference, ("2PE",))
    path = results.existing(Output.INJECTION_MASK.path(brain.names, space="2PE"))
    if (keys := read_json(sidecar_of(path))).get("Basis") == "annotation" or keys.get("Strokes"):
        results.notes.append(f"The injection site of {brain.label} was drawn, so its score says nothing of the method.")
    ours = nifti.read_mask(path, allow_empty=True)
    pair = results.to_brain(reference, brain)
    theirs = resample(nifti.read_mask(reference.path), ours.grid, pair.moving_to_fixed).data >= 0.5
    _warn_if_apart(results, reference, scores := mask_scores(ours.data, theirs))
    if ours.data.any() and theirs.any():
        centres = [ours.grid.to_world(np.argwhere(mask).mean(axis=0)) for mask in (ours.data, theirs)]
        scores["error_mm"] = float(np.linalg.norm(centres[0] - centres[1]))
    yield from (Score("injection mask", brain.label, "2PE", reference.rater, *score) for score in scores.items())


def score_anatomy(results: ScoredRun, reference: ReferenceFile) -> Iterator[Score]:
    """A template's mask or atlas, resampled onto the reference's grid. That may be a brain's or another template's."""
    entities = reference.entities
    if "tpl" in entities:
        label = f"tpl-{entities['tpl']}"
        template = results.library.get(entities["to"])
        pair = route(results.library, entities["tpl"], template.name)
    else:
        template = results.template(reference, brain := results.brain(reference))
        label = f"{brain.label} {brain.modality}"
        pair = results.to_template(reference, brain)
    if reference.suffix == "dseg":
        theirs = nifti.read_labels(reference.path)
        atlas = template.atlas(entities["atlas"])
        for index, dice in label_dice(
            resample_labels(atlas.labels, theirs.grid, pair.fixed_to_moving).data, theirs.data
        ).items():
            item = f"{atlas.name_of(index)} {reference.rater}".strip()
            yield Score(f"regions of {entities['atlas']}", label, template.name, item, "dice", dice)
        return
    kind = str(mask_kind(reference))
    if (mask := template.mask(kind)) is None:
        raise NothingToScoreError(f"{template.name} has no {kind} mask")
    theirs = nifti.read_mask(reference.path)
    scores = mask_scores(resample(mask, theirs.grid, pair.fixed_to_moving).data >= 0.5, theirs.data)
    _warn_if_apart(results, reference, scores)
    yield from (Score(f"{kind} mask", label, template.name, reference.rater, *score) for score in scores.items())


def mask_kind(reference: ReferenceFile) -> str | None:
    """Brain, cortex or WM."""
    word = reference.entities.get("label") or reference.entities.get("desc", "")
    return next((kind for kind in MASKS if kind.casefold() == word.casefold()), None)


def score_density(results: ScoredRun, reference: ReferenceFile) -> Iterator[Score]:
    """Over what was imaged, on the reference's grid."""
    brain = results.brain(reference, ("2PE",))
    theirs = nifti.read_volume(reference.path)
    space = reference.entities.get("space", "2PE")
    paths = (
        results.existing(output.path(brain.names, space=space)) for output in (Output.TRACER_DENSITY, Output.COVERAGE)
    )
    density, coverage = (resample(nifti.read_volume(path), theirs.grid).data for path in paths)
    found = density[coverage > 0].astype(float)
    true = theirs.data[coverage > 0].astype(float)
    scores = {"correlation": float(pearson(found, true)), "volume_ratio": found.sum() / (true.sum() or np.nan)}
    yield from (Score("tracer density", brain.label, space, reference.rater, *score) for score in scores.items())


def score_tracer(results: ScoredRun, reference: ReferenceFile) -> Iterator[Score]:
    """One plane of the stitched store, as a mask or with the classes of `bmcr train tracer`."""
    import zarr

    brain = results.brain(reference, ("2PE",))
    plane, stain = reference.entities["plane"], brain.names.channel
    store = results.existing(Output.STITCHED_SECTIONS.path(brain.names, space="2PE") / labels_folder(stain))
    ours = zarr.open_array(str(store / "0"), mode="r")
    shape = raster.read_header(reference.path).shape
    if not plane.isdecimal() or int(plane) >= ours.shape[1] or shape != (1, 1, *ours.shape[2:]):
        raise DataError(
            f"{reference.path} must be one grey image of {ours.shape[3]} × {ours.shape[2]} pixels, for one of the "
            f"planes 0 to {ours.shape[1] - 1} of the stitched store."
        )
    drawn = raster.read_image(reference.path)[0, 0]
    found = ours[0, int(plane)] > 0
    values = np.unique(drawn)
    if np.isin(values, (_TRACER, _ARTEFACT)).any() and len(values) <= _MOST_CLASSES:
        labelled = np.isin(drawn, (_BACKGROUND, _TRACER, _ARTEFACT))
        scores = mask_scores(found[labelled], drawn[labelled] == _TRACER)
    else:
        scores = mask_scores(found, drawn > 0)
    item = f"plane {plane} {reference.rater}".strip()
    yield from (Score("tracer mask", brain.label, "2PE", item, *score) for score in scores.items())
