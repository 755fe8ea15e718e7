"""The steps of structural MRI: bias correction, a brain mask, and the images in each output space."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.scans import Scan
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.workflows.engine import (
    File,
    Inputs,
    Record,
    ReleasedRecord,
    Results,
    ResumableInterface,
    Value,
    released,
    traits,
)
from bmcr_app.workflows.registration import Route, register_and_assess, write_chain

OWN_SPACE = "T2w"
_STILL_VOXELS = 0.2
"""An image that has moved less is not resampled: that would blur one side of a ratio, and mend nothing."""


def read_mean(path: Path) -> Volume:
    """The mean of an image's repetitions, which a long scan keeps as volumes of one file."""
    image = nifti.read_volume(path, components=True)
    return image.with_data(image.data.mean(axis=3, dtype="f4")) if image.data.ndim == 4 else image


def _image_path(names: Names, scan: Scan, space: str = OWN_SPACE) -> Path:
    return Output[scan.contrast.upper()].path(Names(names.root, scan.entities), space=space)


def _keys_of(scan: Scan) -> dict[str, Any]:
    return {"SkullStripped": False, **({"Units": "percent"} if scan.saturated else {})}


class CorrectScans(ResumableInterface):
    """Correct each scan for intensity bias, and align it to the first."""

    version = 1
    title = "Correcting the MRI's bias field"

    class input_spec(Inputs):
        scans = Value(list[Scan])
        settings = Value(RegistrationSettings)
        seed = traits.Int(mandatory=True)
        names = Value(Names)

    class output_spec(Results):
        image = File(desc="the first scan, which defines the space")
        images = traits.List(File())

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        paths = [_image_path(inputs.names, scan) for scan in inputs.scans]
        first, warnings = None, list[str]()
        for scan, path in zip(inputs.scans, paths, strict=True):
            image, text = self._corrected(scan, inputs, warnings)
            if first:
                image = self._aligned(image, first, scan.path, inputs.settings, warnings)
            first = first or image
            record.write_volume(path, image, self.about(text, scan.sources, paths[0], **_keys_of(scan)))
        return {"image": paths[0], "images": paths, "warnings": warnings}

    def _corrected(self, scan: Scan, inputs: Any, warnings: list[str]) -> tuple[Volume, str]:
        """The coil's field cancels in a ratio, whose values must stay as they are."""
        from bmcr_app.anatomy.bias_correction import correct_bias
        from bmcr_app.anatomy.mtr import magnetisation_transfer_ratio

        if scan.saturated:
            off, in_place = read_mean(scan.path), replace(inputs.settings, search_poses=False)
            on = self._aligned(read_mean(scan.saturated), off, scan.saturated, in_place, warnings)
            return magnetisation_transfer_ratio(off, on), "The magnetisation transfer ratio, 100 (off − on) / off."
        if scan.contrast == "MTR":
            return nifti.read_volume(scan.path), "The MTR image."
        return correct_bias(nifti.read_volume(scan.path)), f"The {scan.contrast} image, bias-corrected."

    def _aligned(
        self, image: Volume, fixed: Volume, path: Path, settings: RegistrationSettings, warnings: list[str]
    ) -> Volume:
        pair, quality = register_and_assess(fixed, image, settings, seed=self.inputs.seed, device=self.device)
        warnings.extend(f"Aligning {path.name}: {text}" for text in quality["Warnings"])
        corners = fixed.grid.centre + (fixed.grid.corners - fixed.grid.centre) / 2
        moves = np.linalg.norm(pair.transform_points(corners) - corners, axis=1)
        if image.grid.matches(fixed.grid) and moves.max() < _STILL_VOXELS * fixed.grid.spacing.min():
            return image
        return resample(image, fixed.grid, pair.moving_to_fixed)

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        paths = [_image_path(inputs.names, scan) for scan in inputs.scans]
        scans = [(path.name, scan.sources) for path, scan in zip(paths, inputs.scans, strict=True)]
        if old.made_from(scans, released.settings(inputs.settings), inputs.seed):
            return {"image": paths[0], "images": paths, "warnings": old.facts["Warnings"]}
        return None


class MaskBrain(ResumableInterface):
    """Pull a template's brain mask back, or failing that make a mask from the image alone."""

    version = 1
    title = "Finding the brain in the MRI"

    class input_spec(Inputs):
        image = File()
        template_mask = File(mandatory=False)
        route = Value(Route | None, desc="to the template of that mask")
        names = Value(Names)

    class output_spec(Results):
        mask = File()
        volume_mm3 = traits.Float()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        if inputs.template_mask:
            grid, back = nifti.read_grid(inputs.image), inputs.route.pair().fixed_to_moving
            mask = resample_labels(nifti.read_mask(inputs.template_mask), grid, back)
            text = f"The brain, from the mask of {inputs.route.space}."
        else:
            from bmcr_app.anatomy.brain_extraction import mask_brain

            mask, text = mask_brain(nifti.read_volume(inputs.image)), "The brain, from the image alone."
        path = Output.ANAT_MASK.path(inputs.names, space=OWN_SPACE)
        record.write_volume(path, mask, self.about(text, [inputs.image], inputs.image, Type="Brain"))
        return {"mask": path, "volume_mm3": mask.data.sum() * mask.grid.voxel_volume}


class ResampleScans(ResumableInterface):
    """Resample the corrected scans into one output space."""

    version = 1

    class input_spec(Inputs):
        scans = Value(list[Scan])
        images = traits.List(File(), mandatory=True)
        route = Value(Route)
        names = Value(Names)

    class output_spec(Results):
        image = File(desc="the first scan")
        images = traits.List(File())

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        names, route, pair = inputs.names, inputs.route, inputs.route.pair()
        write_chain(self, record, names, {OWN_SPACE: nifti.read_grid(inputs.images[0])}, route, pair)
        paths = [_image_path(names, scan, route.space) for scan in inputs.scans]
        for scan, image, path in zip(inputs.scans, inputs.images, paths, strict=True):
            sources = [image, names.xfm(OWN_SPACE, route.space)]
            about = self.about(f"The {scan.contrast} image.", sources, route.reference, **_keys_of(scan))
            record.write_volume(path, resample(nifti.read_volume(image), route.grid, pair.moving_to_fixed), about)
        return {"image": paths[0], "images": paths}
