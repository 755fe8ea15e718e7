"""The part of a subject's page that shows tracer on the flat map."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio
from bmcr_app.cortex.files import store
from bmcr_app.io.images import nifti
from bmcr_app.report.flat_sites import centres_of, places_on
from bmcr_app.report.flatmaps import SIDE_TITLES, Site, backdrop_of, depth_figure, maps_figure
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.paper import Style
from bmcr_app.report.profiles import by_strength, of_regions, profile_panels, read_profiles
from bmcr_app.spaces.templates import Template, main_atlas

_MOST_PROFILES = 18
_RANGE = 1000


def _over_depth(stacks: Mapping[str, Path]) -> tuple[Array, Array]:
    """The mean over the imaged part of each column, NaN where there is none, and the tracer's mean depth."""
    density, coverage = (nifti.read_volume(stacks[kind]).data for kind in ("tracerDensity", "coverage"))
    tracer = density * coverage
    from_pia = 1 - (np.arange(tracer.shape[2], dtype=np.float32) + 0.5) / tracer.shape[2]
    return ratio(tracer.sum(axis=2), coverage.sum(axis=2)), ratio(tracer @ from_pia, tracer.sum(axis=2))


def flatmap_part(template: Template, stacks: Mapping[str, Mapping[str, Path]], table: Path | None) -> Part:
    """`stacks` are by hemisphere and `desc`, and `table` holds the depth profiles in the main atlas."""
    maps, depths, sites = {}, {}, {}
    for hemi, files in store.hemispheres(template).items():
        title, flatmap = SIDE_TITLES[hemi], files.load()
        mean, depths[title] = _over_depth(stacks[hemi])
        maps[title] = mean, backdrop_of(template, flatmap, main_atlas(template))
        sites[title] = [Site("", place) for place in places_on(flatmap, centres_of(stacks[hemi]["tracerDensity"]))]
    densest = max(np.nanmax(mean, initial=0) for mean, _ in maps.values()) or 1
    style = Style("Tracer density, mean over depth", limits=(densest / _RANGE, densest), log=True)
    text = "Both sides share one scale. A dot is an injection, and grey was not imaged. A is anterior, and D dorsal."
    pictures = [
        Picture.of(maps_figure(maps, style, sites=sites), text),
        Picture.of(depth_figure(maps, depths, style, sites), "Colour shows how deep the tracer lies in each column."),
    ]
    if table:
        profiles = list(read_profiles(table, "density"))
        if names := [name for name, signal in by_strength(profiles).items() if signal > 0][:_MOST_PROFILES]:
            figure = profile_panels(of_regions(profiles, names), Style("Tracer density"))
            text = "Depth profiles of the areas with the most tracer. A gap is a depth that was not imaged."
            pictures.append(Picture.of(figure, text, photo=False))
    return Part(f"Flatmaps in {template.name}", pictures=pictures)
