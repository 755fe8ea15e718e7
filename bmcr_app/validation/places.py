"""Scores of points: landmarks, injection centres, cells, and counts of cells by area."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid, apply_affine
from bmcr_app.histology.retrograde.areas import find_area
from bmcr_app.histology.retrograde.settings import RetrogradeSettings
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.participants import subjects_of
from bmcr_app.io.bids.processed import ProcessedBrain
from bmcr_app.io.bids.processed_injections import find_injections
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.measurements import is_missing, measured
from bmcr_app.io.tables.tabular import NoHeaderError, Table, as_written, read_table
from bmcr_app.spaces import stereotaxic
from bmcr_app.spaces.lookup import regions_at
from bmcr_app.spaces.routes import follow, route
from bmcr_app.spaces.templates import Template, main_atlas
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.validation.metrics import count_matches, detection_scores, landmark_scores
from bmcr_app.validation.references import NothingToScoreError, ReferenceFile, Score, ScoredRun

_TEMPLATE_AXES = ("template_x", "template_y", "template_z")
_SIDES = {"l": "L", "left": "L", "r": "R", "right": "R"}


def _text(table: Table, column: str) -> list[str]:
    return ["" if is_missing(cell) else as_written(cell) for cell in table.columns.get(column, [""] * len(table))]


def _landmark_table(reference: ReferenceFile) -> tuple[Table, Array, Array]:
    table = read_table(reference.path, (*"xyz", *_TEMPLATE_AXES))
    if not len(table):
        raise DataError(f"{reference.path} lists no landmark. Add a row for each, or remove the file.")
    fixed = np.column_stack([table.numbers(axis) for axis in _TEMPLATE_AXES])
    return table, reference.check_units(table.points()), reference.check_units(fixed)


def _guides(results: ScoredRun, reference: ReferenceFile) -> set[tuple[float, ...]]:
    """The landmarks that steered this subject's registration."""
    pattern = f"sub-{reference.entities.get('sub')}/**/*_to-{reference.entities['to']}_landmarks.[tc][sx][vt]"
    paths = (path for root in results.library.roots for path in (root.parent / "annotations").glob(pattern))
    return {tuple(point) for path in paths for point in _landmark_table(ReferenceFile(path))[2].round(3).tolist()}


def score_landmarks(results: ScoredRun, references: Sequence[ReferenceFile]) -> Iterator[Score]:
    """The files of all raters of one brain. Rows with the same place in the template are one landmark."""
    first = references[0]
    places = dict[tuple[float, ...], list[Array]]()
    names = dict[tuple[float, ...], str]()
    if "tpl" in first.entities:
        label = f"tpl-{first.entities['tpl']}"
        space = first.entities["to"]
        pair: TransformPair = route(results.library, first.entities["tpl"], space)
    else:
        brain = results.brain(first)
        label = f"{brain.label} {brain.modality}"
        space = results.template(first, brain).name
        pair = follow([brain.xfms(space)])
    for table, placed, fixed in map(_landmark_table, references):
        for name, point, key in zip(_text(table, "name"), placed, map(tuple, fixed.round(3).tolist()), strict=True):
            places.setdefault(key, []).append(point)
            names.setdefault(key, name or str(len(places)))
    if used := len(places.keys() & _guides(results, first)):
        results.notes.append(
            f"{used} landmark(s) of {first.path.name} also guide the registration, so its error is underestimated."
        )
    automatic = pair.moving_to_fixed.map_points(list(places))
    own = np.array([points[0] for points in places.values()])
    errors = [np.median(np.linalg.norm(own * signs - automatic, axis=1)) for signs in ((1, 1, 1), (-1, -1, 1))]
    if errors[1] < errors[0] / 2:
        results.notes.append(f"{first.path.name} fits far better with x and y negated. Give RAS coordinates, not LPS.")
    for (key, points), at in zip(places.items(), automatic, strict=True):
        for measure, value in landmark_scores(at, np.array(points)).items():
            yield Score("landmarks", label, space, names[key], measure, value)


def _same_area(results: ScoredRun, template: Template, centre: Array, name: str) -> float:
    for atlas in map(template.atlas, dict.fromkeys(filter(None, [main_atlas(template), *template.atlases]))):
        if index := find_area(atlas, name):
            near = regions_at(atlas.labels, centre[None], template.midline, RetrogradeSettings.reach_um / 1000)[0]
            return float(bool(near) and near[0].region == index)
    results.notes.append(f"No atlas of {template.name} has the area {name!r}, so it is not scored.")
    return np.nan


def _score_centre(
    results: ScoredRun, brain: ProcessedBrain, template: Template, centre: Array, stated: Mapping[str, str]
) -> Iterator[Score]:
    found = [one for one in find_injections(results.root, brain.subject, [template.name]) if one.kind != "streamline"]
    found = [
        one for one in found if one.centres and brain.names.entities in (one.names.entities, one.names.brain.entities)
    ]
    named = [one for one in found if one.tracer.casefold() == stated["tracer"].casefold()]
    if not (one := next(iter(named or (found if len(found) == 1 and not stated["tracer"] else [])), None)):
        tracer = f" of {stated['tracer']}" if stated["tracer"] else ". Name its tracer if it has several"
        results.notes.append(f"Not scored: {brain.label} has no injection{tracer}.")
        return
    ours = one.in_space(template.name).position
    scores = {
        "error_mm": float(np.linalg.norm(ours - centre)),
        "same_hemisphere": float(one.hemisphere == "LR"[int(centre[0] >= template.midline)]),
        "same_area": _same_area(results, template, ours, stated["area"]) if stated["area"] else np.nan,
    }
    yield from (Score("injection centres", one.id, template.name, stated["rater"], *score) for score in scores.items())


def _in_stereotaxic(reference: ReferenceFile, table: Table, template: Template) -> Array:
    if (matrix := stereotaxic.stereotaxic_matrix(template)) is None:
        raise DataError(f"{reference.path} has stereotaxic coordinates, but {template.name} has none. Give x, y and z.")
    return apply_affine(np.linalg.inv(matrix), np.column_stack([table.numbers(name) for name in stereotaxic.COLUMNS]))


def score_centres(results: ScoredRun, reference: ReferenceFile) -> Iterator[Score]:
    """One subject's table, or one for all with a column `participant_id`."""
    whose = () if "sub" in reference.entities else ("participant_id",)
    try:
        table = read_table(reference.path, (*whose, *stereotaxic.COLUMNS))
    except NoHeaderError:
        table = read_table(reference.path, (*whose, *"xyz"))
    in_xyz = set("xyz") <= table.columns.keys()
    words = {name: _text(table, name) for name in ("tracer", "area", "rater")}
    for row in range(len(table)):
        prefix = f"sub-{subjects_of(table)[row]}_" if whose else ""
        if not prefix.replace("-", "").replace("_", "").isalnum() and whose:
            raise table.complain(row, "participant_id", "a subject's label, such as sub-01")
        own = ReferenceFile(reference.path.with_name(prefix + reference.path.name))
        stated = {k: v[row] for k, v in words.items()}
        try:
            template = results.template(own, brain := results.brain(own, ("2PE", "BF")))
        except NothingToScoreError as error:
            results.notes.append(f"Line {table.lines[row]} of {reference.path.name} is not scored: {error}.")
            continue
        if in_xyz:
            centre = results.to_template(own, brain).transform_points(reference.check_units(table.points())[row])
        else:
            centre = reference.check_units(_in_stereotaxic(reference, table, template))[row]
        yield from _score_centre(results, brain, template, centre, stated | {"rater": stated["rater"] or own.rater})


def score_simulated_centre(results: ScoredRun, reference: ReferenceFile) -> Iterator[Score]:
    if "InjectionCentre" in (truth := read_json(reference.path)):
        own = ReferenceFile(reference.path.with_name(f"to-{truth['Template']}_{reference.path.name}"))
        brain = results.brain(own)
        stated = {"tracer": "", "area": truth["AreaName"] or "", "rater": ""}
        yield from _score_centre(
            results, brain, results.template(own, brain), np.array(truth["InjectionCentre"]), stated
        )


def _section_grid(brain: ProcessedBrain, cells: Path) -> tuple[Grid, int]:
    """A grid with a plane for each section or finer, and the axis across the sections."""
    store = sidecar_of(Output.STITCHED_SECTIONS.path(brain.names, space="2PE"))
    if brain.modality == "2PE" and store.is_file():
        return Grid((1, 1, 1), np.array(read_json(store)["Affine"])), 0
    grid = nifti.read_grid(brain.names.root / read_json(sidecar_of(cells))["SpatialReference"].rpartition(":")[2])
    return grid, int(grid.spacing.argmax())


def _of_tracer(table: Table, tracer: str) -> Array:
    return np.array([not tracer or own.casefold() in ("", tracer.casefold()) for own in _text(table, "tracer")], bool)


def _in_each_plane(cells: Table, rows: Array, grid: Grid, axis: int) -> Array:
    """The indices of those cells on the grid. One that was merged from several planes is there in each."""
    indices = grid.to_index(cells.points()[rows])
    if "planes" not in cells.columns:
        return indices
    planes = np.nan_to_num(measured(cells, "planes")[rows], nan=1).astype(int)
    indices[:, axis] -= (planes - 1) / 2
    repeated = np.repeat(indices, planes, axis=0)
    repeated[:, axis] += np.arange(len(repeated)) - np.repeat(planes.cumsum() - planes, planes)
    return repeated


def score_cells(results: ScoredRun, reference: ReferenceFile) -> Iterator[Score]:
    """Only the sections that have a marked cell count, and cells match within a section."""
    brain = results.brain(reference, ("2PE", "BF"))
    kind = reference.entities.get("desc", "injection")
    # The reference's name says which table of cells is meant.
    path = results.existing(brain.names.micr(Output.INJECTION_CELLS.ending, space=brain.modality, desc=kind))
    ours, theirs = read_table(path, "xyz"), read_table(reference.path, "xyz")
    if not len(ours):
        raise NothingToScoreError("the run lists no cell at all, as when its pixels are too coarse to detect them")
    (grid, axis), marked = _section_grid(brain, path), reference.check_units(theirs.points())
    if reference.entities.get("space", brain.modality) != brain.modality:
        results.notes.append(
            "Cells given in a template miss by the registration's error too, which is often more than --radius. "
            "To score the detector, mark them in the brain's own space."
        )
    marked = results.to_brain(reference, brain).transform_points(marked)
    for tracer in dict.fromkeys(_text(theirs, "tracer")):
        clouds = []
        own = _in_each_plane(ours, _of_tracer(ours, tracer), grid, axis)
        for indices in (own, grid.to_index(marked[np.equal(_text(theirs, "tracer"), tracer)])):
            clouds.append(indices * grid.spacing)
            clouds[-1][:, axis] = np.rint(indices[:, axis]) * 2 * results.radius_mm
        found = clouds[0][np.isin(clouds[0][:, axis], clouds[1][:, axis])]
        true = clouds[1]
        scores = detection_scores(count_matches(found, true, results.radius_mm), len(found), len(true))
        item = " ".join(filter(None, [tracer, reference.rater]))
        yield from (Score(f"{kind} cells", brain.label, brain.modality, item, *score) for score in scores.items())


def score_counts(results: ScoredRun, reference: ReferenceFile) -> Iterator[Score]:
    """Percentages of the cells in the listed areas, less the injected one. `A+B` names a group of areas."""
    brain = results.brain(reference, ("2PE", "BF"))
    template = results.template(reference, brain)
    name = reference.entities.get("atlas") or main_atlas(template) or ""
    is_labelled = reference.suffix == Output.LABELLED_COUNTS.suffix
    kind = Output.LABELLED_COUNTS if is_labelled else Output.RETROGRADE_REGIONS
    path = results.existing(kind.path(brain.names, space=template.name, atlas=name))
    atlas = template.atlas(name)
    ours = read_table(path, ("index", "hemisphere", "tracer", "cells", "injected"))
    needs_side = is_labelled and "yes" not in ours.columns["injected"]
    theirs = read_table(reference.path, ("name", "cells", *["hemisphere"] * needs_side))
    counted = measured(ours, "cells")
    ids = ours.integers("index")
    injected = np.equal(ours.columns["injected"], "yes")
    expert = measured(theirs, "cells", counts=True)
    tracers = _text(theirs, "tracer")
    sides = _text(theirs, "hemisphere")
    for tracer in dict.fromkeys(tracers):
        own, pairs = _of_tracer(ours, tracer), {}
        if len(set(np.array(ours.columns["tracer"])[own])) != 1 or not (is_labelled or (own & injected).any()):
            raise DataError(
                f"{reference.path}: {tracer or 'its tracer'!r} does not identify one injection of {path.name}. "
                "Name the tracer in a column `tracer`."
            )
        for row in np.flatnonzero(np.equal(tracers, tracer)).tolist():
            word = as_written(theirs.columns["name"][row])
            parts = [word] if find_area(atlas, word) else word.split("+")
            if not all(areas := [find_area(atlas, part.strip()) or 0 for part in parts]):
                raise theirs.complain(row, "name", f"an area of {name}, or several with + between them")
            if (sides[row] or needs_side) and sides[row].casefold() not in _SIDES:
                raise theirs.complain(row, "hemisphere", "L or R")
            side = _SIDES.get(sides[row].casefold()) or ours.columns["hemisphere"][int((own & injected).argmax())]
            rows = own & np.isin(ids, areas) & np.equal(ours.columns["hemisphere"], side)
            if rows.any() and not injected[rows].any() and np.isfinite(counted[rows].sum() + expert[row]):
                pairs[f"{tracer} {word} {side}".strip()] = counted[rows].sum(), expert[row]
        totals = np.sum([*pairs.values(), (0, 0)], axis=0)
        for item, pair in pairs.items():
            for measure, value, total in zip(("automatic_percent", "expert_percent"), pair, totals, strict=True):
                yield Score("cells by area", brain.label, template.name, item, measure, 100 * value / (total or 1))
