"""What a subject's page says and shows of a map that was made elsewhere."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.processed import sidecar_keys
from bmcr_app.io.images import nifti
from bmcr_app.report import volumes
from bmcr_app.report.page import Part, Picture
from bmcr_app.spaces.outline import thinned
from bmcr_app.spaces.templates import Template


def _backdrop(template: Template) -> Volume:
    """The template's brain; or its regions, in greys that tell neighbours apart."""
    image = thinned(nifti.read_volume(template.reference))
    if not template.images:
        greys = 1 + (image.data.astype(np.int64) * 37 % 101) / 101
        return image.with_data(np.where(image.data != 0, greys, 0).astype(np.float32))
    if (mask := template.mask()) and mask.grid.matches(template.grid):
        return image.with_data(image.data * thinned(mask).data)
    return image


def imported_part(template: Template, density: Path, site: Path | None) -> Part:
    """`density` and `site` lie in the template's space, on any grid."""
    backdrop = _backdrop(template)
    text = (
        f"Tracer summed along each line of sight, as a thickness in µm, over the shadow of {template.name}. It should "
        "stay within the brain. A symmetric brain cannot show a swap of left and right: check the injected side."
    )
    pictures = [Picture.of(volumes.projection_figure(backdrop, nifti.read_volume(density)), text)]
    if site:
        figure = volumes.mask_figure(backdrop, nifti.read_mask(site), np.array(sidecar_keys(site)["Centre"]))
        pictures.append(Picture.of(figure, f"The injection site's outline (blue) on {template.name}."))
    return Part(f"Imported tracer in {template.name}", pictures=pictures)


def imported_methods(origin: str, space: str, scale: float, onward: list[str], *, has_site: bool) -> str:
    what = "A map of tracer density and its injection site were" if has_site else "A map of tracer density was"
    scaled = f" The map's values were divided by {scale:.4g} to give fractions." if scale != 1 else ""
    carried = f" It was carried on to {', '.join(onward)} by stored transforms." if onward else ""
    return (
        f"{what} imported ({origin}), as segmented and registered to {space} elsewhere.{scaled}{carried} Regions were "
        f"measured in {space}, so their volumes are that template's, and not the animal's own."
    )
