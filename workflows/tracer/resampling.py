"""A two-photon series in an output space: its maps, its site and cells, and the region tables."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.connectivity.regions import COLUMNS, TracerMaps, region_tables
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.resample import Resampler, resample_mask
from bmcr_app.spaces.stereotaxic import stereotaxic_keys
from bmcr_app.spaces.templates import Template
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.registration import Route, write_chain
from bmcr_app.workflows.tracer.axons import read_axon_maps
from bmcr_app.workflows.tracer.flatmaps import cortical_places, flatmaps_of
from bmcr_app.workflows.tracer.section_sums import space_of
from bmcr_app.workflows.tracer.site_table import bilateral_warnings, write_sites

_MAPS_AT_ONCE = 3  # each is held whole, and can take a gigabyte


class _ResamplesOutputs(ResumableInterface):
    reads_sidecars = True

    def place_of(self, inputs: Any, native: Path) -> tuple[Path, dict[str, Any]]:
        """A native file's name in the output space, and its sidecar there."""
        route, keys, output = inputs.route, read_json(sidecar_of(native)), Output.of(native)
        assert output, f"{native.name} is not in the table of outputs"
        about = self.about(
            keys["Description"], [native, inputs.names.xfm(space_of(native), route.space)], route.reference
        )
        stain = parse_name(native.name)[0].get("stain")
        return output.path(inputs.names, space=route.space, stain=stain), {**keys, **about}


class ResampleMaps(_ResamplesOutputs):
    """Average any native maps onto a template's grid, over the part of each voxel that `coverage` says was seen."""

    version = 1

    class input_spec(Inputs):
        maps = Value(dict[str, Path])
        coverage = File()
        with_coverage = traits.Bool(desc="whether that is written too, and with it the transforms of a chain")
        in_16_bits = traits.Bool(desc="for channels, whose detector had no more; fractions can be far smaller")
        route = Value(Route)
        names = Value(Names)

    class output_spec(Results):
        maps = Value(dict[str, Path])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        route, pair, coverage = inputs.route, inputs.route.pair(), nifti.read_volume(inputs.coverage)
        if inputs.with_coverage and not inputs.names.is_channel:
            write_chain(self, record, inputs.names, {space_of(inputs.coverage): coverage.grid}, route, pair)
        resampler, names = Resampler(coverage, route.grid, pair.moving_to_fixed), list(inputs.maps)
        written: dict[str, Path] = {}
        for start in range(0, max(len(names), 1), _MAPS_AT_ONCE):
            maps = {name: inputs.maps[name] for name in names[start : start + _MAPS_AT_ONCE]}
            written |= self._write(inputs, record, resampler, maps, with_coverage=inputs.with_coverage and not start)
        return {"maps": written}

    def _write(
        self, inputs: Any, record: Record, resampler: Resampler, maps: dict[str, Path], *, with_coverage: bool
    ) -> dict[str, Path]:
        """The maps pass through the transform together, and go to their files a slab at a time."""
        natives = {"coverage": inputs.coverage, **maps} if with_coverage else maps
        places, grid = {name: self.place_of(inputs, path) for name, path in natives.items()}, inputs.route.grid
        with ExitStack() as files:
            append = {}

            def read(name: str) -> Volume:
                volume = nifti.read_volume(maps[name])
                largest = float(volume.data.max()) if inputs.in_16_bits else None
                append[name] = files.enter_context(nifti.slab_writer(places[name][0], grid, largest=largest))
                return volume

            if with_coverage:
                append["coverage"] = files.enter_context(nifti.slab_writer(places["coverage"][0], grid))
            for _, coverage, means in resampler.slabs(map(read, maps)):
                slabs = {"coverage": coverage, **dict(zip(maps, means, strict=True))}
                for name in natives:
                    append[name](slabs[name])
        for path, about in places.values():
            record.keep(path)
            record.describe(path, about)
        return {name: path for name, (path, _) in places.items()}


class ResampleInjection(_ResamplesOutputs):
    """The site's mask and centre in a template, and the cells with their places in its cortex."""

    version = 2

    class input_spec(Inputs):
        site = File()
        centre = Value(Array | None)
        cells = File(mandatory=False)
        route = Value(Route)
        template = Value(Template, nohash=True)
        frame = Value(tuple[Any, ...], desc="the template's midline and stereotaxic matrix")
        flatmap_files = Value(list[Path], desc="empty if the template has no flat map")
        names = Value(Names)

    class output_spec(Results):
        site = File()
        cells = File(mandatory=False)
        centre = Value(Array | None)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        pair, template, keys = inputs.route.pair(), inputs.template, {}
        if inputs.centre is not None:
            centre = pair.transform_points(inputs.centre)
            hemisphere = "LR"[int(centre[0] >= template.midline)]
            keys = {"Centre": centre, "Hemisphere": hemisphere, **stereotaxic_keys(template, centre)}
        site = resample_mask(nifti.read_mask(inputs.site, allow_empty=True), inputs.route.grid, pair.moving_to_fixed)
        path, about = self.place_of(inputs, inputs.site)
        sites = [{**one, "Centre": pair.transform_points(np.array(one["Centre"]))} for one in about.get("Sites", [])]
        if "Sites" in about:
            about["Sites"] = sites
            write_sites(record, Output.INJECTION_SITES.path(inputs.names, space=inputs.route.space), sites, about)
        results = {"site": record.write_volume(path, site, {**about, **keys}), "centre": keys.get("Centre")}
        results["warnings"] = bilateral_warnings(sites, template.midline)
        if inputs.cells:
            table = read_table(inputs.cells, "xyz")
            points = pair.transform_points(table.points())
            columns: dict[str, Any] = {**table.columns, **dict(zip("xyz", points.T, strict=True))}
            if inputs.flatmap_files:
                columns |= cortical_places(template, points, flatmaps_of(template)).columns()
            path, about = self.place_of(inputs, inputs.cells)
            results["cells"] = record.write_table(path, list(columns), zip(*columns.values(), strict=True), about)
        return results


class MeasureRegions(ResumableInterface):
    """The region table of each of a template's atlases, measured in the subject's own space."""

    version = 3

    class input_spec(Inputs):
        maps = Value(dict[str, Path], desc="by the fields of `TracerMaps`")
        axons = Value(dict[str, Path] | None)
        spacing_mm = Value(tuple[float, ...] | None, desc="of sections, rows and columns")
        site = File(mandatory=False)
        is_uninjected = Value(bool | None, desc="whether the user says that there is no site")
        cells = File(mandatory=False)
        normalisation = Value(str | None, desc="of the intensity, if there is one")
        route = Value(Route)
        atlases = Value(SpaceAtlases)
        names = Value(Names)

    class output_spec(Results):
        tables = Value(dict[str, Path], desc="by atlas")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        volumes: dict[str, Any] = {name: nifti.read_volume(path) for name, path in inputs.maps.items()}
        maps = TracerMaps(
            **volumes,
            injection=inputs.site and nifti.read_mask(inputs.site, allow_empty=True),
            cells=inputs.cells and read_table(inputs.cells, "xyz").points(),
            is_uninjected=bool(inputs.is_uninjected),
            axons=inputs.axons and read_axon_maps(inputs.axons, inputs.spacing_mm),
        )
        route, atlases, sources = inputs.route, inputs.atlases, [*inputs.maps.values(), *(inputs.axons or {}).values()]
        keys = {
            "Normalisation": inputs.normalisation,
            **{name: {"Description": text} for name, text in COLUMNS.items()},
        }
        text, tables = "Tracer by region, measured in the subject's own space. What was not imaged is n/a.", {}
        for name, rows in region_tables(maps, atlases.read_all(), route.pair(), atlases.midline).items():
            about = self.about(text, [*sources, atlases.image(name)], route.reference, **keys)
            path = Output.TRACER_REGIONS.path(inputs.names, space=route.space, atlas=name)
            tables[name] = record.write_table(path, list(COLUMNS), rows, about)
        return {"tables": tables}
