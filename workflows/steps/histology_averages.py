"""Population averages of the Nissl and backlit volumes, in the group's template."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.files import is_stray, read_json, sidecar_of, write_sidecar
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import average_for, resample, sample_onto
from bmcr_app.spaces.routes import follow, route_files
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Linear, Transform
from bmcr_app.workflows.jobs import Run
from bmcr_app.workflows.steps.registering import fit

_STAINS = ("nissl", "backlit")


@dataclass(frozen=True)
class Stained:
    """One sample's volume of one stain, in its native `space`: 2PE or BF."""

    names: Names
    stain: str
    space: str

    @property
    def image(self) -> Path:
        return self.names.micr("BF.nii.gz", space=self.space, desc=self.stain)

    @property
    def mask(self) -> Path:
        return self.names.micr("mask.nii.gz", space=self.space, desc=self.stain)

    def xfm(self, space: Template) -> Path | None:
        path = self.names.xfm(self.space, space.name)
        return path if path.is_file() else None

    def route(self, contrasts: Sequence[str], spaces: Sequence[Template]) -> Path | Template | None:
        """The image by which it is registered to a template with those contrasts, or a space that it goes through."""
        own = self.names.micr(
            f"{self.space}.nii.gz", space=self.space, desc={"2PE": "background"}.get(self.space, "nissl")
        )
        whole = self.space == "2PE" or read_json(sidecar_of(self.image)).get("Hemisphere") == "both"
        if self.space in contrasts and own.is_file() and whole:
            return own
        return next((space for space in spaces if self.xfm(space)), None)


def find_stained(run: Run, subject: str) -> list[Stained]:
    """What the participant level wrote. A reconstruction gives way to sections placed in a two-photon volume."""
    found: dict[tuple[str, str], Stained] = {}
    for top in ("", "ses-*/"):
        for path in sorted((run.output_dir / f"sub-{subject}").glob(f"{top}micr/*_space-*_BF.nii.gz")):
            entities = parse_name(path.name)[0]
            stain, space = entities.pop("desc", ""), entities.pop("space")
            if stain in _STAINS and space in ("2PE", "BF") and not is_stray(path.name):
                names = Names(run.output_dir, entities)
                found.setdefault((names.label, stain), Stained(names, stain, space))
    return [one for one in found.values() if one.mask.is_file()]


def _to_template(run: Run, one: Stained, built: Template, spaces: Sequence[Template]) -> Transform:
    route = one.route(list(built.images), spaces)
    if isinstance(route, Template):
        first = (one.names.xfm(one.space, route.name), one.names.xfm(route.name, one.space))
        return follow([first, *route_files([route, built])]).moving_to_fixed
    fixed, moving = (nifti.read_volume(path) for path in (built.images[one.space], route or one.image))
    return fit(run, fixed, moving, run.config.registration)[0].moving_to_fixed


def average_stains(
    run: Run, stained: Sequence[Stained], built: Template, spaces: Sequence[Template], say: Callable[[str], None]
) -> None:
    """Write each stain's mean over the brains that have tissue at a voxel, and over their mirror images."""
    grid, mirror = built.grid, np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = 2 * built.midline
    totals = {one.stain: np.zeros((2, *grid.shape), np.float32) for one in stained}
    for label in dict.fromkeys(one.names.label for one in stained):
        say(f"Adding the sections of {label}")
        own = [one for one in stained if one.names.label == label]
        transform = _to_template(run, own[0], built, spaces)
        for one in own:
            image, mask = nifti.read_volume(one.image), nifti.read_mask(one.mask)
            layers = image.with_data(image.data * mask.data / np.median(image.data[mask.data])), mask
            carried = sample_onto([average_for(layer, grid, transform) for layer in layers], grid, transform)
            totals[one.stain] += [layer.data for layer in carried]
    for stain, total in totals.items():
        sums, counts = (
            one + resample(Volume(one, grid.affine), grid, Transform((Linear(mirror),))).data for one in total
        )
        path = built.path("BF.nii.gz", res="1", desc=stain)
        nifti.write_volume(path, Volume(sums / np.maximum(counts, 1), grid.affine))
        text = f"The mean {stain} signal of the brains and their mirror images. Each brain's median tissue is 1."
        write_sidecar(path, {"Description": text, "BuiltFrom": [o.names.label for o in stained if o.stain == stain]})
