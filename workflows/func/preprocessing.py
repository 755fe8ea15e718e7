"""A BOLD run in its own space: realigned, masked, and with its table of confounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.bids.bold import Timing, read_run
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import read_rows, write_series
from bmcr_app.io.tables.matrices import column_keys
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.routes import follow
from bmcr_app.workflows.engine import File, Inputs, Record, ReleasedRecord, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.registration import Leg

_WORRYING_SHARE = 0.2


def _motion_warnings(displacement: Array, kept: Array, limit_mm: float) -> list[str]:
    moved = int((displacement > limit_mm).sum())
    if moved <= _WORRYING_SHARE * len(kept):
        return []
    return [
        f"The head moved by more than {limit_mm:g} mm in {moved} of {len(kept)} volumes, and {(~kept).sum()} are left "
        "out (never more than half). Distrust this run, or set max_displacement_mm under [fmri] to suit the brain."
    ]


class RealignRun(ResumableInterface):
    """Correct a run for head motion and slice timing, and choose the volumes to censor."""

    version = 1
    title = "Correcting head motion"

    class input_spec(Inputs):
        source = File()
        timing = Value(Timing)
        max_displacement_mm = Value(float)
        names = Value(Names)

    class output_spec(Results):
        series = File()
        mean = File()
        motion = File(desc="the arrays parameters, displacement, kept and imaged")
        unsteady = traits.Int(desc="how many volumes at the start had not reached the steady state")
        still = traits.List(traits.Str, desc="the motion parameters that hardly vary")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.fmri.preprocessing import preprocess_run

        timing, files = inputs.timing, self._files(inputs.names)
        run = preprocess_run(
            read_run(inputs.source), inputs.max_displacement_mm, timing.slice_delays, timing.slice_axis
        )

        volumes = np.moveaxis(run.series.data, 3, 0)
        write_series(files["series"], run.series.grid, len(volumes), volumes, seconds=timing.repetition_s)
        record.keep(files["series"])
        about = self.about(
            "The run, corrected for motion.",
            [inputs.source],
            files["mean"],
            RepetitionTime=timing.repetition_s,
            StartTime=timing.middle_s,
            TaskName=inputs.names.entities["task"],
            SliceTimingCorrected=bool(timing.slices_s),
            SkullStripped=False,
        )
        record.describe(files["series"], about)
        record.write_volume(files["mean"], run.mean, self.about("The mean volume.", [files["series"]], files["mean"]))
        record.write_arrays(parameters=run.parameters, displacement=run.displacement, kept=run.kept, imaged=run.imaged)
        warnings = _motion_warnings(run.displacement, run.kept, inputs.max_displacement_mm)
        return {**files, "unsteady": run.unsteady, "still": run.still, "warnings": warnings}

    def _files(self, names: Names) -> dict[str, Path]:
        return {
            "series": Output.BOLD.path(names, space="bold"),
            "mean": Output.BOLD_REFERENCE.path(names, space="bold"),
            "motion": self.record_path.with_suffix(".npz"),
        }

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if not old.made_from(inputs.source, inputs.timing, inputs.max_displacement_mm):
            return None
        found = {"unsteady": old.facts["Unsteady"], "still": old.facts["Still"], "warnings": old.facts["Warnings"]}
        return self._files(inputs.names) | found


@dataclass(frozen=True)
class MaskElsewhere:
    """A mask of the structural MRI or of a template, and the transforms from the run to there."""

    file: Path
    legs: Sequence[Leg]

    def share_on(self, grid: Grid) -> Volume:
        """How much of each of the run's voxels lies in it."""
        return resample(nifti.read_mask(self.file), grid, follow(self.legs).fixed_to_moving)


class MeasureConfounds(ResumableInterface):
    """Mask the brain in a realigned run, and measure its confounds and its temporal signal-to-noise ratio."""

    version = 1
    title = "Measuring confounds"

    class input_spec(Inputs):
        series = File()
        mean = File()
        motion = File()
        brain = Value(MaskElsewhere | None)
        mask_basis = traits.Str(mandatory=True, desc="what gives the brain's outline, in words")
        white_matter = Value(MaskElsewhere | None)
        names = Value(Names)
        source = File(nohash=True, desc="the raw run, which messages name")

    class output_spec(Results):
        mask = File()
        table = File()
        arrays = File(desc="the table's names and columns in full precision, and the carpet")
        tsnr = File()
        volume_mm3 = traits.Float()
        median_tsnr = traits.Float()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.fmri import confounds, masks

        mean, motion = nifti.read_volume(inputs.mean), read_arrays(inputs.motion)
        mask = masks.analysis_mask(mean, motion["imaged"], inputs.brain and inputs.brain.share_on(mean.grid))
        if not mask.data.any():
            raise DataError(
                f"No part of the brain, by the {inputs.mask_basis}, stays in view throughout {inputs.source}. Check "
                "that the run belongs to this subject, and its voxel size."
            )
        signals, means, kept = read_rows(inputs.series, mask.data).T, mean.data[mask.data], motion["kept"]
        white = inputs.white_matter and masks.deep_white_matter(inputs.white_matter.share_on(mean.grid), mask.data)
        columns = confounds.measure_confounds(
            signals,
            means,
            motion["parameters"],
            motion["displacement"],
            kept,
            None if white is None else white[mask.data],
        )
        tsnr = confounds.temporal_snr(signals, means, kept)

        text = f"The brain that stayed in view, by the {inputs.mask_basis}."
        about_mask = self.about(text, [inputs.mean], inputs.mean, Type="Brain")
        described = column_keys(confounds.describe_confounds(columns))
        about_table = self.about("Confounds, a row for each volume.", [inputs.series], **described)
        about_tsnr = self.about("Each voxel's mean over its standard deviation in time.", [inputs.series], inputs.mean)
        tsnr_file = Output.STATISTICAL_MAP.path(inputs.names, space="bold", stat="tsnr")
        rows = zip(*columns.values(), strict=True)
        carpet = confounds.carpet(signals, means, kept)
        return {
            "mask": record.write_volume(Output.BOLD_MASK.path(inputs.names, space="bold"), mask, about_mask),
            "table": record.write_table(Output.CONFOUNDS.path(inputs.names), list(columns), rows, about_table),
            "arrays": record.write_arrays(names=list(columns), columns=list(columns.values()), carpet=carpet),
            "tsnr": record.write_volume(tsnr_file, masks.unmask(mask, tsnr), about_tsnr),
            "volume_mm3": mask.data.sum() * mean.grid.voxel_volume,
            "median_tsnr": np.median(tsnr),
        }
