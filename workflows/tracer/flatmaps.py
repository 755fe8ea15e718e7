"""A two-photon series on a template's flat map: stacks, depth profiles, and the cells' places in the cortex."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.cells import CorticalPlaces, cell_density_stack, place_cells
from bmcr_app.cortex.files import store
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.profiles import DepthProfiles, depth_profiles
from bmcr_app.cortex.stacks import make_stacks
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value
from bmcr_app.workflows.registration import Route
from bmcr_app.workflows.tracer.section_sums import space_of

_STACKS = {
    "tracerDensity": ("Tracer density.", "fraction"),
    "tracerIntensity": ("Normalised tracer intensity.", "fraction"),
    "axonLength": ("Millimetres of axon, within the plane of the sections, for each mm² of them.", "mm/mm^2"),
    "axonUnresolved": ("Where axon length is only a lower bound.", "mask"),
    "injection": ("The injection site.", "mask"),
    "injectionCells": ("Infected cells in each mm³ of the template's cortex.", "1/mm^3"),
    "coverage": ("The share of each voxel that was imaged. Where it is 0, the other stacks mean nothing.", "fraction"),
}
"""The description and unit of each stack, by its `desc`."""
_PROFILED = {"density": "tracerDensity", "intensity": "tracerIntensity"}


def flatmaps_of(template: Template) -> list[Flatmap]:
    """The hemispheres of the template's first flat map."""
    return [files.load() for files in store.hemispheres(template).values()]


def cortical_places(template: Template, points: Array, flatmaps: Iterable[Flatmap]) -> CorticalPlaces:
    return place_cells(points, flatmaps, *store.load_depth(template))


def _profiles(template: Template, atlas: str, flatmap: Flatmap, stacks: Mapping[str, Volume]) -> DepthProfiles:
    signals = {column: stacks[name] for column, name in _PROFILED.items() if name in stacks}
    return depth_profiles(signals, store.load_atlas_stack(template, atlas, flatmap.hemi), flatmap, stacks["coverage"])


class ProjectToFlatmap(ResumableInterface):
    """Sample native maps along the paths of a template's flat map."""

    version = 2

    class input_spec(Inputs):
        maps = Value(dict[str, Path], desc="by the `desc` of their stacks, each with a row in `_STACKS`")
        coverage = File()
        cells = File(mandatory=False)
        normalisation = Value(str | None, desc="of the intensity")
        route = Value(Route)
        template = Value(Template, nohash=True)
        flatmap_files = Value(list[Path])
        atlases = Value(dict[str, tuple[Path, Path | None]], desc="those that get depth profiles")
        names = Value(Names)

    class output_spec(Results):
        stacks = Value(dict[str, dict[str, Path]], desc="by hemisphere and `desc`")
        profiles = Value(dict[str, Path], desc="by atlas")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        template, pair, coverage = inputs.template, inputs.route.pair(), nifti.read_volume(inputs.coverage)
        maps = {
            name: nifti.read_mask(path, allow_empty=True) if _STACKS[name][1] == "mask" else nifti.read_volume(path)
            for name, path in inputs.maps.items()
        }
        flatmaps, places = flatmaps_of(template), None
        if inputs.cells:
            places = cortical_places(
                template, pair.transform_points(read_table(inputs.cells, "xyz").points()), flatmaps
            )
        sources = [*inputs.maps.values(), inputs.names.xfm(space_of(inputs.coverage), inputs.route.space)]
        written, profiles = {}, {atlas: list[DepthProfiles]() for atlas in inputs.atlases}
        for flatmap in flatmaps:
            made = make_stacks(maps, flatmap, pair, coverage)
            stacks = {**made.values, "coverage": made.coverage}
            if places:
                stacks["injectionCells"] = cell_density_stack(places, flatmap, coverage=made.coverage)
            written[flatmap.hemi] = self._write_stacks(inputs, record, flatmap.hemi, stacks, sources)
            for atlas, sides in profiles.items():
                sides.append(_profiles(template, atlas, flatmap, stacks))
        return {"stacks": written, "profiles": self._write_profiles(inputs, record, profiles, sources)}

    def _write_stacks(
        self, inputs: Any, record: Record, hemi: str, stacks: Mapping[str, Volume], sources: Sequence[Path]
    ) -> dict[str, Path]:
        mapping, paths = store.find_flatmap(inputs.template, hemi).forward, {}
        for name, stack in stacks.items():
            text, unit = _STACKS[name]
            keys = {"Normalisation": inputs.normalisation} if name == _PROFILED["intensity"] else {}
            path = Output.FLATMAP.path(inputs.names, hemi=hemi, space=inputs.route.space, desc=name)
            paths[name] = record.write_volume(path, stack, self.about(text, sources, mapping, Units=unit, **keys))
        return paths

    def _write_profiles(
        self, inputs: Any, record: Record, profiles: Mapping[str, list[DepthProfiles]], sources: Sequence[Path]
    ) -> dict[str, Path]:
        text, paths = "Tracer by cortical area and depth, from 0 at the pia.", {}
        about = self.about(text, sources, inputs.route.reference, Normalisation=inputs.normalisation)
        for atlas, sides in profiles.items():
            names = inputs.template.atlas(atlas).names
            if rows := [row for side in sides for row in side.rows(names)]:
                path = Output.TRACER_PROFILES.path(inputs.names, space=inputs.route.space, atlas=atlas)
                paths[atlas] = record.write_table(path, sides[0].header, rows, about)
        return paths
