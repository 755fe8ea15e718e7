"""A two-photon series on a template's flat map: stacks, depth profiles, and the cells' places in the cortex."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.cells import CorticalPlaces, cell_density_stack, place_cells
from bmcr_app.cortex.files import store
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.profiles import DepthProfiles, depth_profiles
from bmcr_app.cortex.stacks import make_stacks
from bmcr_app.io.images import nifti
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.jobs import Space, TracerJob
from bmcr_app.workflows.records import Record
from bmcr_app.workflows.steps.segmenting import read_cells, read_site

STREAMLINE_DENSITY = ("Millimetres of the injection's streamlines in each mm³, over their number.", "1/mm^2")
_STACKS = {
    "streamlineDensity": STREAMLINE_DENSITY,
    "tracerDensity": ("Tracer density.", "fraction"),
    "tracerIntensity": ("Normalised tracer intensity.", "fraction"),
    "injection": ("The injection site.", "mask"),
    "injectionCells": ("Infected cells in each mm³ of the template's cortex.", "1/mm^3"),
    "coverage": ("The share of each voxel that was imaged. Where it is 0, the other stacks mean nothing.", "fraction"),
}


def has_flatmaps(job: TracerJob, space: Space) -> bool:
    return (job.has("tracer") or job.has_site) and bool(store.stored_flatmaps(space.template))


def stack_path(job: TracerJob, space: Space, hemi: str, what: str) -> Path:
    return job.names.micr("flatmap.nii.gz", hemi=hemi, space=space.name, desc=what)


def flatmaps_of(template: Template) -> list[Flatmap]:
    """The hemispheres of the template's first flat map."""
    return [files.load() for files in store.hemispheres(template).values()]


def write_stacks(
    job: TracerJob, space: Space, hemi: str, stacks: Mapping[str, Volume], sources: Sequence[Path], record: Record
) -> None:
    mapping = store.find_flatmap(space.template, hemi).forward
    for what, stack in stacks.items():
        text, unit = _STACKS[what]
        record.write_volume(stack_path(job, space, hemi, what), stack, job.about(text, sources, mapping, Units=unit))


def cortical_places(template: Template, points: Array, flatmaps: Iterable[Flatmap]) -> CorticalPlaces:
    return place_cells(points, flatmaps, *store.load_depth(template))


def profiles_of(template: Template, atlas: str, flatmap: Flatmap, stacks: dict[str, Volume]) -> DepthProfiles:
    signals = {"density": stacks["tracerDensity"], "intensity": stacks["tracerIntensity"]}
    return depth_profiles(signals, store.load_atlas_stack(template, atlas, flatmap.hemi), flatmap, stacks["coverage"])


def unfold(job: TracerJob, space: Space) -> None:
    record, template = job.record(f"flatmaps-{space.name}"), space.template
    results = job.digests("coverage", "maps", "site")
    if record.is_current(results, job.journey(space), store.flatmap_files(template), template.atlases):
        return
    tracer = (
        {"tracerDensity": job.path("density"), "tracerIntensity": job.path("intensity")} if job.has("tracer") else {}
    )
    maps = {name: nifti.read_volume(path) for name, path in tracer.items()}
    if site := read_site(job):
        maps["injection"] = site
    pair, coverage, flatmaps = job.transforms(space), nifti.read_volume(job.path("coverage")), flatmaps_of(template)
    cells = read_cells(job)
    places = None if cells is None else cortical_places(template, pair.transform_points(cells), flatmaps)
    sources = [*tracer.values(), *[job.path("site")] * bool(site), job.names.xfm(job.own, space.name)]
    profiles: dict[str, list[DepthProfiles]] = {atlas: [] for atlas in template.atlases if tracer}
    for flatmap in flatmaps:
        made = make_stacks(maps, flatmap, pair, coverage)
        stacks = {**made.values, "coverage": made.coverage}
        if places:
            stacks["injectionCells"] = cell_density_stack(places, flatmap, coverage=made.coverage)
        write_stacks(job, space, flatmap.hemi, stacks, sources, record)
        for atlas, sides in profiles.items():
            sides.append(profiles_of(template, atlas, flatmap, stacks))
    for atlas, sides in profiles.items():
        names = template.atlas(atlas).names
        if rows := [row for side in sides for row in side.rows(names)]:
            about = job.about("Tracer by cortical area and depth, from 0 at the pia.", sources, template.reference)
            path = job.names.micr("profiles.tsv", space=space.name, atlas=atlas, desc="tracer")
            record.write_table(path, sides[0].header, rows, about)
    record.save()
