"""Made-up outputs of the participant level, with planted truth, in a brain whose cortex is a flat slab.

The midline is not at 0, and the right flat map is no mirror image of the left.
"""

import json
from dataclasses import dataclass

import numpy as np

from bmcr_app.connectivity import regions, retrograde
from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.files import fields, store
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import write_json, write_sidecar
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import Linear, Transform

MIDLINE, STEP, SIDE, LAYERS = 1.0, 0.5, 12, 2
AFFINE = np.array([[STEP, 0, 0, MIDLINE - 6.25], [0, STEP, 0, -3.25], [0, 0, STEP, 0], [0, 0, 0, 1]])
GRID = Grid((2 * SIDE + 2, SIDE + 2, 6), AFFINE)
POINTS = GRID.points()
NAMES = dict(enumerate(["A1", "A2", "A3", "=1+1", "<b>V1</b>", "$x_$", "A7", "A8", "A9"], 1))
_ACROSS, _ALONG = np.indices((SIDE, SIDE))
VOXELS = {"L": (SIDE - _ACROSS, 1 + _ALONG), "R": (SIDE + 1 + _ALONG, 1 + _ACROSS)}
"""Where each pixel of a flat map lies."""
CORTEX = slice(3, 3 + LAYERS)
AREAS = np.zeros(GRID.shape, np.uint8)
AREAS[*VOXELS["L"], CORTEX] = (1 + 3 * (_ACROSS // 4) + _ALONG // 4)[..., None]
AREAS += AREAS[::-1].copy()
BRAIN = np.pad(np.ones((2 * SIDE, SIDE, 4), bool), 1)
RIGHT = POINTS[..., 0] > MIDLINE
FLAT = np.diag([STEP, STEP, 1 / LAYERS, 1])
FLAT[2, 3] = 0.5 / LAYERS
_DRAWN = np.random.default_rng(5).gamma(0.7, size=(10, 10))
WEIGHTS = (_DRAWN + _DRAWN.T) * (_DRAWN + _DRAWN.T > 0.6)
"""How strongly two areas are connected, both ways."""


def region(area, hemisphere):
    return (area == AREAS) & ((hemisphere == "R") == RIGHT)


def make_template(root, *, flat=True):
    masks = {"brain": BRAIN, "cortex": AREAS > 0, "WM": BRAIN & (AREAS == 0)}
    contents = TemplateContents(
        {"2PE": Volume(BRAIN * (1 + AREAS / 10), AFFINE)},
        {kind: Volume(mask, AFFINE) for kind, mask in masks.items()},
        {"Areas": Atlas(Volume(AREAS, AFFINE), NAMES)},
        {"Midline": MIDLINE},
    )
    template = install(root, "Slab", contents)[0]
    for measure in ("depth", "thickness") if flat else ():
        nifti.write_volume(store.cortex_path(template, measure), Volume(0.5 * (AREAS > 0), AFFINE))
    for hemi in "LR" if flat else ():
        files, positions = store.FlatmapFiles(template, hemi), POINTS[*VOXELS[hemi], CORTEX].reshape(-1, LAYERS, 3)
        grid, inside = Grid((SIDE, SIDE, LAYERS), FLAT), np.ones((SIDE, SIDE), bool)
        fields.write_forward(files.forward, Flatmap(hemi, MIDLINE, grid, inside, positions))
        fields.write_inverse(files.inverse, Volume(np.full((*GRID.shape, 3), np.nan), AFFINE))
        how = {"Source": "own flattening", "Parameters": {"size": grid.shape, "layering": "equidistant"}}
        write_sidecar(files.forward, {"MadeFrom": store.made_from(template), "Atlases": {}, **how})
    return template


@dataclass
class Case:
    """One subject. Its brain is `scale` times as long as the template, and the area `lost` was not imaged."""

    label: str
    area: int
    hemisphere: str
    scale: float = 1.0
    strength: float = 1.0
    lost: int = -1
    similarity: float = 0.8
    factors: tuple[tuple[int, float], ...] = ()
    """Areas whose tracer on the injected side is so many times the usual."""

    @property
    def centre(self):
        return POINTS[region(self.area, self.hemisphere)].mean(axis=0)

    @property
    def coverage(self):
        return (self.lost != AREAS).astype(float)

    def density(self, seed=0):
        """Tracer goes by `WEIGHTS`, and a fifth as much to the other side."""
        noise = np.random.default_rng([seed, int(self.label)]).uniform(0.8, 1.2, GRID.shape)
        weights = np.where(self.area == AREAS, 3, WEIGHTS[self.area][AREAS]) * (AREAS > 0)
        ipsi = (self.hemisphere == "R") == RIGHT
        for area, factor in self.factors:
            weights = np.where(region(area, self.hemisphere), factor * weights, weights)
        return 0.02 * self.strength * weights * np.where(ipsi, 1, 0.2) * noise * self.coverage


def _write_stacks(names, maps, hemispheres="LR"):
    for hemi in hemispheres:
        for desc, values in maps.items():
            path = names.micr("flatmap.nii.gz", hemi=hemi, space="Slab", desc=desc)
            nifti.write_volume(path, Volume(values[*VOXELS[hemi], CORTEX], FLAT))


def _write_regions(names, desc, columns, case, values_of):
    rows = [
        {"index": area, "name": name, "hemisphere": side} | (values_of(area, side) if area != case.lost else {})
        for area, name in NAMES.items()
        for side in "LR"
    ]
    path = names.micr("connectivity.tsv", space="Slab", atlas="Areas", desc=desc)
    write_table(path, list(columns), ([row.get(name, {"tracer": "DY"}.get(name)) for name in columns] for row in rows))


def write_anterograde(out, template, case):
    names, density = Names(out, {"sub": case.label, "sample": "brain"}), case.density()
    scaling, site = np.diag([case.scale] * 3 + [1]), region(case.area, case.hemisphere)
    maps = {
        ("2PE.nii.gz", "background"): 1.0 * BRAIN,
        ("probseg.nii.gz", "coverage"): case.coverage,
        ("density.nii.gz", "tracer"): density,
        ("intensity.nii.gz", "tracer"): density / 2,
        ("mask.nii.gz", "injection"): site,
    }
    for (ending, desc), values in maps.items():
        for space, affine in (("2PE", scaling @ AFFINE), ("Slab", AFFINE)):
            nifti.write_volume(path := names.micr(ending, space=space, desc=desc), Volume(values, affine))
            write_sidecar(path, {"Centre": case.centre, "Hemisphere": case.hemisphere, "StrongestSignal": 100})
    cells = POINTS[site][: round(10 * case.strength)] * case.scale
    write_table(names.micr("cells.tsv", space="2PE", desc="injection"), "xyz", cells)
    quality = {"Similarity": case.similarity, "MaskDice": 0.98, "JacobianMin": 0.8, "JacobianMax": 1.2}
    for way, matrix, affine in (
        (("2PE", "Slab"), scaling, AFFINE),
        (("Slab", "2PE"), np.linalg.inv(scaling), scaling @ AFFINE),
    ):
        write_transform(names.xfm(*way), Transform((Linear(matrix),)))
        about = {"Reference": Grid(GRID.shape, affine).to_json(), "ImageDigests": template.description["ImageDigests"]}
        write_sidecar(names.xfm(*way), {"Quality": quality, **about})
    _write_stacks(names, {"tracerDensity": density, "coverage": case.coverage})

    def values_of(area, side):
        own = region(area, side)
        share = density[own & ~site].sum() / density[~site].sum()
        mean = density[own].mean()
        projection = density[own & ~site].sum() * (STEP * case.scale) ** 3
        sums = {"projection_volume_mm3": projection, "strength": projection / (site.sum() * (STEP * case.scale) ** 3)}
        return {"density": mean, "intensity": mean / 2, "share": share, "injection_overlap": site[own].mean(), **sums}

    _write_regions(names, "tracer", regions.COLUMNS, case, values_of)


def write_profiles(out, case):
    """The pia is on top."""
    names, density, rows = Names(out, {"sub": case.label, "sample": "brain"}), case.density(), []
    for area, side, layer in np.ndindex(len(NAMES), 2, LAYERS):
        own, seen = region(area + 1, "LR"[side])[..., CORTEX.stop - 1 - layer], area + 1 != case.lost
        mean = density[..., CORTEX.stop - 1 - layer][own].mean() if seen else np.nan
        rows.append((area + 1, NAMES[area + 1], "LR"[side], (layer + 0.5) / LAYERS, mean, mean / 2, float(seen)))
    header = ("index", "name", "hemisphere", "depth_from_pia_normalised", "density", "intensity", "coverage")
    write_table(names.micr("profiles.tsv", space="Slab", atlas="Areas", desc="tracer"), header, rows)


def write_retrograde(out, case):
    """The tracer DY, at the anterograde one's site."""
    names, counts = Names(out, {"sub": case.label, "sample": "brain"}), np.rint(200 * case.density(1))
    outside = counts[~region(case.area, case.hemisphere)].sum()
    _write_stacks(names, {"retrogradeDensity": counts / STEP**3, "examined": case.coverage / 5})
    path = names.micr("injections.tsv", space="Slab", desc="retrograde")
    write_table(path, (*"xyz", "tracer", "hemisphere"), [(*case.centre, "DY", case.hemisphere)])

    def values_of(area, side):
        cells, injected = counts[region(area, side)].sum(), (area, side) == (case.area, case.hemisphere)
        return {"cells": cells, "share": None if injected else cells / outside, "injected": "yes" if injected else "no"}

    _write_regions(names, "retrograde", retrograde.COLUMNS, case, values_of)


def write_streamlines(out, case):
    names, density = Names(out, {"sub": case.label, "sample": "brain"}), case.density(2)
    _write_stacks(names, {"streamlineDensity": density})
    columns = ("index", "name", "hemisphere", "density", "coverage", "share", "streamlines")
    _write_regions(names, "streamline", columns, case, lambda *own: {"density": density[region(*own)].mean()})


def write_import(root, cases):
    """As `bmcr mbca import` leaves them. Returns each one's cells by voxel."""
    rows, found = [], []
    for case in cases:
        names = Names(root, {"sub": f"CJ{case.label}", "sample": "brain", "stain": "FB"})
        found.append(counts := np.rint(100 * case.density(3)).astype(int) * ~RIGHT)
        cells = [(*point, "supragranular") for point in np.repeat(POINTS.reshape(-1, 3), counts.ravel(), axis=0)]
        write_table(names.micr("cells.tsv", space="Slab", desc="retrograde"), (*"xyz", "layer"), cells)
        _write_stacks(names, {"totalDensity": counts / STEP**3}, "L")
        rows.append((*case.centre, f"CJ{case.label}", "FB", NAMES[case.area]))
    write_table(root / "space-Slab_injections.tsv", (*"xyz", "case", "tracer", "mbca_area"), rows)
    return found


def make_study(root, cases, *, flat=True, participants=None):
    """Returns the raw dataset, which has no images, and the outputs. `participants` are columns, by name."""
    bids, out = root / "bids", root / "out"
    write_json(bids / "dataset_description.json", {"Name": "Slab", "BIDSVersion": "1.10.0"})
    template = make_template(bids / "derivatives" / "templateflow", flat=flat)
    for case in cases:
        (bids / f"sub-{case.label}").mkdir()
        write_anterograde(out, template, case)
    write_json(
        out / "dataset_description.json",
        {"DatasetType": "derivative", "GeneratedBy": [{"Name": "bmcr-app"}], "DatasetLinks": {"raw": bids.as_uri()}},
    )
    if participants:
        rows = zip((f"sub-{case.label}" for case in cases), *participants.values(), strict=True)
        write_table(bids / "participants.tsv", ("participant_id", *participants), rows)
    return bids, out


def write_config(root, **settings):
    lines = [
        f"{key} = {json.dumps(value)}" for key, value in {"template": False, "permutations": 499, **settings}.items()
    ]
    (root / "config.toml").write_text("\n".join(["[group]", *lines]))
    return root / "config.toml"
