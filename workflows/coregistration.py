"""Register two images of one subject: a BOLD run or the microscopy to an MRI."""

from __future__ import annotations

from typing import Any

from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.resample import resample
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.registration import Leg, register_and_assess, write_transforms


class Coregister(ResumableInterface):
    """Register an image to another of the same subject, and store both transforms and the resampled image."""

    version = 1

    class input_spec(Inputs):
        moving = File()
        levelled = File(mandatory=False, desc="the same without its offset, which is then fitted in its place")
        moving_valid = File(mandatory=False, desc="the voxels that may be trusted")
        fixed = File()
        fixed_mask = File()
        landmarks = Value(tuple[Array, Array] | None)
        settings = Value(RegistrationSettings)
        seed = traits.Int(mandatory=True)
        names = Value(Names, desc="of the moving acquisition")
        spaces = Value(tuple[str, str], desc="the names of the moving space and the fixed one")
        output = Value(Output, nohash=True, desc="the kind of the moving image")
        description = traits.Str(mandatory=True, nohash=True, desc="of the resampled image")
        units = traits.Str(nohash=True)
        parameters = Value(dict[str, Any], nohash=True, desc="the tables of settings that the sidecars state")
        warning_prefix = traits.Str(mandatory=True, nohash=True)

    class output_spec(Results):
        transforms = Value(Leg)
        resampled = File()
        quality = Value(dict[str, Any])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.registration.inputs import Landmarks

        moving_space, fixed_space = inputs.spaces
        fixed, moving = nifti.read_volume(inputs.fixed), nifti.read_volume(inputs.moving)
        pair, quality = register_and_assess(
            fixed,
            nifti.read_volume(inputs.levelled) if inputs.levelled else moving,
            inputs.settings,
            seed=inputs.seed,
            device=self.device,
            fixed_mask=nifti.read_mask(inputs.fixed_mask),
            moving_valid=inputs.moving_valid and nifti.read_mask(inputs.moving_valid),
            landmarks=inputs.landmarks and Landmarks(*inputs.landmarks),
        )
        grids = {moving_space: moving.grid, fixed_space: fixed.grid}
        about = self.about("", [inputs.moving, inputs.fixed], Parameters=inputs.parameters, Quality=quality)
        transforms = write_transforms(record, inputs.names, pair, grids, about)

        units = {"Units": inputs.units} if inputs.units else {}
        resampled = record.write_volume(
            inputs.output.path(inputs.names, space=fixed_space),
            resample(moving, fixed.grid, pair.moving_to_fixed),
            self.about(inputs.description, [inputs.moving, transforms[0]], inputs.fixed, **units),
        )
        warnings = [f"{inputs.warning_prefix}: {text}" for text in quality["Warnings"]]
        return {"transforms": transforms, "resampled": resampled, "quality": quality, "warnings": warnings}
