"""The picture by which a new flat map is judged: its areas, and how much it stretches the cortex."""

from __future__ import annotations

from bmcr_app.cortex.files import store
from bmcr_app.io.images import nifti
from bmcr_app.report.flatmaps import SIDE_TITLES, backdrop_of, maps_figure
from bmcr_app.report.paper import Style, save_figure
from bmcr_app.spaces.templates import Template, main_atlas

_STYLE = Style("Areal distortion, log₂(flat / folded): red is stretched, blue compressed", limits=(-2, 2))
_DPI = 200


def write_flatmap_picture(template: Template, name: str | None) -> None:
    maps = {}
    for hemi, files in store.stored_flatmaps(template)[name].items():
        distortion = nifti.read_volume(files.path("flatmap.nii.gz", desc="distortion")).data[:, :, 0]
        maps[SIDE_TITLES[hemi]] = distortion, backdrop_of(template, files.load(), main_atlas(template), name)
    save_figure(maps_figure(maps, _STYLE), store.picture_path(template, name), _DPI)
