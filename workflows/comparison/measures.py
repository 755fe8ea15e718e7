"""Each brain's tracer, its volumes from the warp, and the quality table. What is costly is kept for each brain."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.wording import listed
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.templates import Template
from bmcr_app.statistics.morphometry import RegionVolumes, local_volumes, warp_lattice
from bmcr_app.statistics.outliers import FEWEST, robust_scores
from bmcr_app.workflows.comparison.inventory import Brain
from bmcr_app.workflows.comparison.outputs import Outputs, Row
from bmcr_app.workflows.comparison.plan import ComparisonPlan, Scene
from bmcr_app.workflows.records import Record, stamps


@dataclass(frozen=True)
class Column:
    """A column of the quality table. It is an outlier on the sides that `signs` names, as ratios if `log`."""

    title: str
    meaning: str
    least_spread: float = 0.0
    signs: tuple[int, ...] = (-1, 1)
    log: bool = True


REGISTRATION = {
    "similarity": Column("Similarity", "Of the registered brain to the template, from 0 to 1.", 0.02, (-1,), False),
    "mask_dice": Column("Dice", "Overlap of the brain's tissue with the template's.", 0.005, (-1,), False),
    "jacobian_min": Column("Least Jacobian", "The warp's strongest local shrinking.", 0.05, (-1,), False),
    "jacobian_max": Column("Most Jacobian", "The warp's strongest local swelling.", 0.1, (1,)),
}
EXTENT = {
    "imaged": Column("Imaged share", "The share of the template's brain that was imaged.", 0.01, (-1,), False),
    "brain_volume_mm3": Column("Brain (mm³)", "The template's brain mask, carried into the subject.", 0.03),
}
TRACER = {
    "injection_volume_mm3": Column("Injection (mm³)", "Volume of the injection site.", 0.2),
    "injection_cells": Column("Cells", "Infected cells; n/a if none were found or sought.", 0.2),
    "tracer_volume_mm3": Column("Tracer (mm³)", "Tracer-positive volume.", 0.2),
    "projection_volume_mm3": Column("Outside site (mm³)", "Tracer-positive volume outside the injection site.", 0.2),
    "intensity_sum": Column("Summed intensity", "Tracer brightness times volume outside the site, in mm³.", 0.2),
    "intensity_median": Column("Median intensity", "Of tracer outside the site, in the microscope's units.", 0.2),
}
COLUMNS = REGISTRATION | EXTENT | TRACER
_KEYS = {
    "brain": "The acquisition.",
    "participant_id": "The subject.",
    "modality": "The acquisition's own space.",
}
_VOLUME_COLUMNS = {
    **_KEYS,
    "index": "The region's id in the atlas.",
    "name": "The region's name.",
    "hemisphere": "L or R, by the template's midline.",
    "volume_mm3": "The region's volume in this brain; n/a if less than 80% of it was imaged.",
}


def _keys(brain: Brain) -> Row:
    return {"brain": brain.label, "participant_id": brain.names.subject, "modality": brain.modality}


def _record(plan: ComparisonPlan, brain: Brain, name: str) -> Record:
    return Record(plan.folder / ".records" / f"{brain.names.label}_{brain.modality}" / f"{name}.json", plan.run.code)


def tracer_files(brain: Brain) -> dict[str, Path]:
    wanted = {
        "coverage": ("probseg.nii.gz", "coverage"),
        "density": ("density.nii.gz", "tracer"),
        "intensity": ("intensity.nii.gz", "tracer"),
        "site": ("mask.nii.gz", "injection"),
        "cells": ("cells.tsv", "injection"),
    }
    paths = {what: brain.names.micr(ending, space="2PE", desc=desc) for what, (ending, desc) in wanted.items()}
    return {what: path for what, path in paths.items() if brain.modality == "2PE" and path.is_file()}


def _tracer_figures(files: Mapping[str, Path]) -> Row:
    found: Row = {}
    site = nifti.read_mask(files["site"], allow_empty=True) if "site" in files else None
    if site and site.data.any():
        found["injection_volume_mm3"] = site.data.sum() * site.grid.voxel_volume
    if "cells" in files and (count := len(read_table(files["cells"], "xyz"))):
        found["injection_cells"] = count
    if not {"coverage", "density", "intensity"} <= files.keys():
        return found
    found["tracer_method"] = read_json(sidecar_of(files["density"])).get("Calibration", {}).get("Method")
    volume = nifti.read_volume(files["density"])
    positive = volume.data > 0
    density, outside = volume.data[positive].astype(float), ~site.data[positive] if site else slice(None)
    imaged = nifti.read_volume(files["coverage"]).data[positive].astype(float) * volume.grid.voxel_volume
    # Intensity was divided by the brain's own strongest signal, which would hide the differences between brains.
    strongest = read_json(sidecar_of(files["intensity"])).get("StrongestSignal") or 1
    brightness = nifti.read_volume(files["intensity"]).data[positive].astype(float) * strongest
    found["tracer_volume_mm3"] = (density * imaged).sum()
    found["projection_volume_mm3"] = (density * imaged)[outside].sum()
    found["intensity_sum"] = (brightness * imaged)[outside].sum()
    if len(own := (brightness / density)[outside]):
        found["intensity_median"] = np.median(own)
    return found


def tracer_figures(plan: ComparisonPlan, brain: Brain) -> Row:
    record, files = _record(plan, brain, "tracer"), tracer_files(brain)
    if files and not record.is_current(stamps(files.values())):
        record.save(**_tracer_figures(files))
    return record.facts if files else {}


class _Ruler:
    """Measures brains against one template. Its regions are counted only if some brain needs it."""

    def __init__(self, plan: ComparisonPlan, template: Template) -> None:
        self.plan, self.template, self.lattice = plan, template, warp_lattice(template.grid)

    @cached_property
    def regions(self) -> dict[str, RegionVolumes]:
        """By atlas, with the whole brain under the empty name."""
        template, brain = self.template, self.template.mask()
        if brain is None:
            image = nifti.read_volume(template.reference)
            brain = image.with_data(image.data > tissue_threshold(image.data))
        labels = {"": lambda: brain} | {name: lambda n=name: template.atlas(n).labels for name in template.atlases}
        return {name: RegionVolumes(read(), template.grid, template.midline) for name, read in labels.items()}

    def _seen(self, brain: Brain, in_subject: Array) -> Array:
        space = self.template.name
        if coverage := tracer_files(brain).get("coverage"):
            return sample_nearest(nifti.read_volume(coverage), in_subject) > 0
        grid = brain.own_grid(space)
        indices = grid.to_index(in_subject) + 0.5
        seen = np.asarray(((indices >= 0) & (indices <= grid.shape)).all(axis=-1))
        if (side := brain.registration(space).get("Hemisphere")) in ("L", "R"):
            seen &= (self.lattice.points()[..., 0] >= self.template.midline) == (side == "R")
        return seen

    def measure(self, brain: Brain) -> Row:
        template = self.template
        record = _record(self.plan, brain, f"volumes-{template.name}")
        files = [*brain.xfms(template.name), *tracer_files(brain).values(), *sorted(template.folder.iterdir())]
        if not record.is_current(stamps(files)):
            in_subject = brain.transforms(template.name).moving_to_fixed.map_points(self.lattice.points())
            local, seen = local_volumes(self.lattice, in_subject), self._seen(brain, in_subject)
            volumes = {name: regions.measure(local, seen) for name, regions in self.regions.items()}
            record.save(
                brain_volume_mm3=sum(volumes.pop("").values()),
                imaged=self.regions[""].seen_share(seen),
                Regions={name: [[*region, size] for region, size in own.items()] for name, own in volumes.items()},
            )
        return record.facts


@dataclass(frozen=True)
class Measures:
    """The quality table's rows, whose `scores` are those of their outliers; and region volumes by space and atlas."""

    rows: list[Row]
    volumes: dict[tuple[str, str], list[Row]]
    files: list[str]

    @property
    def groups(self) -> list[list[Row]]:
        """The rows of each modality in each space."""
        groups: dict[tuple[str, str], list[Row]] = {}
        for row in self.rows:
            groups.setdefault((row["modality"], row["space"]), []).append(row)
        return list(groups.values())

    @property
    def judged(self) -> bool:
        """Whether there are enough brains to have outliers."""
        return max(map(len, self.groups)) >= FEWEST


def _mark_outliers(rows: Sequence[Row], limit: float) -> None:
    """Among brains of one modality in one space."""
    for name, column in COLUMNS.items():
        values = np.array([row.get(name, np.nan) for row in rows], float)
        scores = robust_scores(np.log(np.maximum(values, 1e-12)) if column.log else values, column.least_spread)
        for row, score in zip(rows, scores.tolist(), strict=True):
            if abs(score) > limit and np.sign(score) in column.signs:
                row["scores"][name] = score
    for row in rows:
        row["outliers"] = ", ".join(row["scores"])


def _scene_rows(plan: ComparisonPlan, scene: Scene, volumes: dict[tuple[str, str], list[Row]]) -> list[Row]:
    ruler, space, rows = _Ruler(plan, scene.template), scene.template.name, []
    names = {atlas: scene.template.label_table(atlas).names for atlas in scene.template.atlases}
    for brain in scene.brains:
        facts, quality = ruler.measure(brain), brain.registration(space).get("Quality", {})
        figures = {name: quality.get(name.title().replace("_", ""), np.nan) for name in REGISTRATION}
        rows.append({**_keys(brain), "space": space, **figures, **{name: facts[name] for name in EXTENT}})
        for atlas, regions in facts["Regions"].items():
            volumes.setdefault((space, atlas), []).extend(
                _keys(brain) | {"index": i, "name": names[atlas].get(i, str(i)), "hemisphere": side, "volume_mm3": size}
                for i, side, size in regions
            )
    return rows


def _unlike_methods(rows: Sequence[Row]) -> Iterator[str]:
    methods: dict[str, list[str]] = {}
    for brain, method in {row["brain"]: row["tracer_method"] for row in rows if row.get("tracer_method")}.items():
        methods.setdefault(method, []).append(brain)
    if len(methods) > 1:
        which = "; ".join(f"{method}: {listed(brains)}" for method, brains in methods.items())
        yield (
            f"Tracer was segmented by different methods ({which}), whose volumes and densities are not comparable. "
            "Set one method under [tracer] and run the participant level again."
        )


def measure_brains(outputs: Outputs) -> Measures:
    plan, found = outputs.plan, Measures([], {}, [])
    for scene in plan.scenes:
        found.rows.extend(_scene_rows(plan, scene, found.volumes))
    for brain in plan.brains:
        own = [row for row in found.rows if _keys(brain).items() <= row.items()]
        if not own:
            found.rows.extend(own := [_keys(brain) | {"space": None}])
        for row in own:
            row |= {**tracer_figures(plan, brain), "warnings": plan.warnings[brain.subject], "scores": {}}
    outputs.notes.extend(_unlike_methods(found.rows))
    for rows in found.groups:
        _mark_outliers(rows, plan.settings.outlier_score)
    outputs.require(max(map(len, found.groups)), "Brains of one modality", {"marking outliers": FEWEST})
    columns = {
        **_KEYS,
        "space": "The template that it is registered to.",
        **{name: column.meaning for name, column in COLUMNS.items()},
        "tracer_method": "What segmented the tracer: unet or classical.",
        "warnings": "How many the subject's page shows.",
        "outliers": "The columns in which it stands apart from the other brains of its modality and space.",
    }
    xfms = {s.template.name: [brain.xfms(s.template.name)[0] for brain in s.brains] for s in plan.scenes}
    sources = [*(p for own in xfms.values() for p in own), *(p for b in plan.brains for p in tracer_files(b).values())]
    found.files.append(outputs.table(outputs.path("quality.tsv"), found.rows, columns, "Every brain.", sources))
    for (space, atlas), rows in found.volumes.items():
        path, text = outputs.path("volumes.tsv", space=space, atlas=atlas), "Volumes from the Jacobian of each warp."
        found.files.append(outputs.table(path, rows, _VOLUME_COLUMNS, text, xfms[space]))
    return found
