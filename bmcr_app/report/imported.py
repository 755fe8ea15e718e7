"""What a subject's page says and shows of a map that was made elsewhere."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.processed import sidecar_keys
from bmcr_app.io.images import nifti
from bmcr_app.report import volumes
from bmcr_app.report.links import View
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
        f"Summed projections of the tracer density, as a thickness in µm, on {template.name}. The tracer should lie "
        "within the brain. A swap of left and right cannot be seen in a symmetric brain, so check the injected side."
    )
    pictures = [Picture.of(volumes.projection_figure(backdrop, nifti.read_volume(density)), text)]
    if site:
        centre = np.array(sidecar_keys(site)["Centre"])
        figure = volumes.mask_figure(backdrop, nifti.read_mask(site), centre)
        picture = Picture.of(figure, f"The outline of the injection site (blue) on {template.name}.")
        pictures.append(picture.leading_to(View(template.name).centred(centre)))
    return Part(f"Imported tracer in {template.name}", pictures=pictures, view=View(template.name))


def imported_methods(origin: str, space: str, scale: float, onward: list[str], *, has_site: bool) -> str:
    what = "A map of tracer density and its injection site were" if has_site else "A map of tracer density was"
    scaled = f" The map's values were divided by {scale:.4g} to give fractions." if scale != 1 else ""
    carried = f" It was resampled to {', '.join(onward)} with stored transforms." if onward else ""
    return (
        f"{what} imported ({origin}), as segmented and registered to {space} elsewhere.{scaled}{carried} Regions were "
        f"measured in {space}, so their volumes are that template's, and not the animal's own."
    )
