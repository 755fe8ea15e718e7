"""The part of a subject's page that shows tracer on the flat map."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio
from bmcr_app.cortex.files import store
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.lattice import lengths
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_frame
from bmcr_app.report.flat_sites import centres_of, places_on
from bmcr_app.report.flatmaps import SIDE_TITLES, SiteMark, backdrop_of, depth_figure, flat_picture, maps_figure
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.spaces.templates import Template, main_atlas

_RANGE = 1000


def _over_depth(stacks: Mapping[str, Path]) -> tuple[Array, Array]:
    """The mean over the imaged part of each column, NaN where there is none, and the tracer's mean depth."""
    density, coverage = (nifti.read_volume(stacks[kind]).data for kind in ("tracerDensity", "coverage"))
    tracer = density * coverage
    from_pia = 1 - (np.arange(tracer.shape[2], dtype=np.float32) + 0.5) / tracer.shape[2]
    return ratio(tracer.sum(axis=2), coverage.sum(axis=2)), ratio(tracer @ from_pia, tracer.sum(axis=2))


def _rings(table: Path, flatmap: Flatmap) -> Array:
    """Each patch's number on the pixels within half its width of its centre."""
    patches, numbers = read_frame(table), np.zeros(len(flatmap.pixels), int)
    for patch in patches[patches["hemisphere"] == flatmap.hemi].itertuples():
        numbers[lengths(flatmap.middles - np.array([patch.x, patch.y, patch.z])) <= patch.width_mm / 2] = patch.patch
    return flat_picture(flatmap, numbers)


def flatmap_part(template: Template, stacks: Mapping[str, Mapping[str, Path]], patches: Path | None) -> Part:
    """`stacks` are by hemisphere and `desc`, and `patches` is their table."""
    maps, depths, sites, rings = {}, {}, {}, {}
    for hemi, files in store.hemispheres(template).items():
        title, flatmap = SIDE_TITLES[hemi], files.load()
        mean, depths[title] = _over_depth(stacks[hemi])
        maps[title] = mean, backdrop_of(template, flatmap, main_atlas(template))
        sites[title] = [SiteMark("", place) for place in places_on(flatmap, centres_of(stacks[hemi]["tracerDensity"]))]
        rings[title] = _rings(patches, flatmap) if patches else np.zeros(mean.shape, int)
    densest = max(np.nanmax(mean, initial=0) for mean, _ in maps.values()) or 1
    style = Style("Tracer density, mean over depth", limits=(densest / _RANGE, densest), log=True)
    text = (
        "Tracer density on the cortical flatmap, on one logarithmic scale for both hemispheres. Blue dots are "
        "injections, and black rings are columnar patches. Grey cortex was not imaged."
    )
    by_depth = "The same maps, coloured by the mean cortical depth of the tracer. Weak label fades to white."
    pictures = [
        Picture.of(maps_figure(maps, style, sites=sites, contours=rings), text),
        Picture.of(depth_figure(maps, depths, style, sites), by_depth),
    ]
    view = View(template.name, "flatmap", signal=("density",))
    return Part(f"Flatmaps in {template.name}", pictures=pictures, view=view)
