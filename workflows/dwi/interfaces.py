"""A diffusion series in its own space: preprocessing, models and the tractogram."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.diffusion import models, tracking
from bmcr_app.diffusion.deconvolution import responses_of
from bmcr_app.diffusion.motion import Motion
from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir, temporary_workdir
from bmcr_app.diffusion.preprocessing import PreprocessedDwi, preprocess
from bmcr_app.diffusion.settings import DiffusionSettings, PreprocessingSettings, TrackingSettings, TractographySettings
from bmcr_app.io.bids.dwi import DwiSeries, gradient_files, stored_gradients
from bmcr_app.io.bids.mri_outputs import DwiFiles
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import write_series
from bmcr_app.io.tables.gradients import write_gradients
from bmcr_app.io.tables.matrices import column_keys
from bmcr_app.spaces.resample import resample_labels
from bmcr_app.workflows.engine import (
    File,
    Inputs,
    ManyFiles,
    Record,
    ReleasedRecord,
    Results,
    ResumableInterface,
    Value,
    released,
    traits,
)

DwiMaps = dict[str, dict[str, Path]]
"""By model and parameter."""

_MOTION_COLUMNS = {
    "volume": "The volume's number, from 0.",
    "b": "Its b-value in s/mm².",
    "shift_mm": "The mean displacement of the brain from its aligned position.",
    "turn_degrees": "The rotation of the brain.",
}
_LARGE_SHIFT_VOXELS = 2


class MrtrixInterface(ResumableInterface):
    """A step that calls MRtrix3."""

    def workdir(self, seed: int = 0) -> AbstractContextManager[MrtrixWorkdir]:
        """An empty folder of this step's own in the work folder, which is gone again after the block."""
        folder = self.workspace.work_dir / self.record_path.parent.name / self.record_path.stem
        return temporary_workdir(folder, self.cost.threads, seed)


def _gradient_warnings(dwi: PreprocessedDwi, source: Path, *, corrected: bool) -> list[str]:
    if dwi.mistake is None:
        return []
    remedy = "until you correct it, or set fix_gradients = true under [dwi_preprocessing]"
    outcome = "It was corrected." if corrected else f"Directions and tractography are WRONG {remedy}."
    return [
        f"The gradient table of {source.name} looks wrong: {dwi.mistake.words}, with which fibres "
        f"continue {100 * (dwi.mistake.gain - 1):.0f}% better. {outcome}"
    ]


class PreprocessDwi(MrtrixInterface):
    """Denoise and correct a diffusion series, mask its brain, and check its gradient table."""

    version = 1
    title = "Preprocessing the diffusion MRI"

    class input_spec(Inputs):
        source = Value(DwiSeries)
        given_mask = File(mandatory=False)
        settings = Value(PreprocessingSettings)
        seed = traits.Int(mandatory=True)
        names = Value(Names)

    class output_spec(Results):
        series = File()
        gradients = Value(tuple[Path, Path], desc="the bval and bvec files")
        baseline = File()
        mask = File()
        motion = File(mandatory=False, desc="if the volumes were aligned")
        corrections = traits.List(traits.Str)
        snr = traits.Float(desc="of a baseline, if the series was denoised")
        gradients_look_wrong = traits.Bool()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        source, settings, files = inputs.source, inputs.settings, DwiFiles(inputs.names)
        given = inputs.given_mask and resample_labels(nifti.read_mask(inputs.given_mask), source.grid)
        with self.workdir(inputs.seed) as workdir:
            dwi = preprocess(workdir, source, settings, given)
            write_series(files.series, source.grid, len(source.gradients), dwi.volumes())
            baseline = dwi.baseline()
        write_gradients(*gradient_files(files.series), dwi.gradients, source.grid.affine)
        record.keep(files.series, *gradient_files(files.series))

        look_wrong = dwi.mistake is not None and not settings.fix_gradients
        about = self.about(
            "The diffusion series. After alignment, it is 0 from three voxels beyond the brain.",
            source.files,
            files.baseline,
            Parameters={"dwi_preprocessing": settings},
            Corrections=dwi.done,
            GradientsLookWrong=look_wrong,
        )
        record.describe(files.series, {**about, "SkullStripped": dwi.motion is not None})
        about = self.about("The mean baseline, within the brain.", [files.series], files.baseline, SkullStripped=True)
        record.write_volume(files.baseline, baseline.with_data(baseline.data * dwi.mask.data), about)
        mask_sources = [inputs.given_mask] if given else source.files
        record.write_volume(files.mask, dwi.mask, self.about("The brain.", mask_sources, files.baseline, Type="Brain"))

        warnings = _gradient_warnings(dwi, source.files[0], corrected=settings.fix_gradients)
        if dwi.motion:
            warnings += self._write_motion(inputs, record, dwi, dwi.motion)
        return self._results_of(files, dwi.done, dwi.snr, look_wrong, warnings)

    def _write_motion(self, inputs: Any, record: Record, dwi: PreprocessedDwi, motion: Motion) -> list[str]:
        """Returns warnings."""
        shifts, turns = dwi.displacements(motion), np.degrees(motion.turns.magnitude())
        rows = zip(range(len(shifts)), dwi.gradients.bvals, shifts, turns, strict=True)
        text = "Motion and eddy distortion of each volume."
        about = self.about(text, inputs.source.files, **column_keys(_MOTION_COLUMNS))
        record.write_table(DwiFiles(inputs.names).motion, list(_MOTION_COLUMNS), rows, about)
        if far := int((shifts > _LARGE_SHIFT_VOXELS * dwi.mask.grid.spacing.min()).sum()):
            return [f"{far} diffusion volume(s) were moved by up to {shifts.max():.2f} mm. Check their alignment."]
        return []

    def _results_of(
        self, files: DwiFiles, corrections: list[str], snr: float | None, look_wrong: bool, warnings: list[str]
    ) -> dict[str, Any]:
        return {
            "series": files.series,
            "gradients": gradient_files(files.series),
            "baseline": files.baseline,
            "mask": files.mask,
            "motion": files.motion if "align" in corrections else None,
            "corrections": corrections,
            "snr": snr,
            "gradients_look_wrong": look_wrong,
            "warnings": warnings,
        }

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        source, settings = inputs.source, released.settings(inputs.settings)
        if not old.made_from(
            ManyFiles(source.files), replace(source, files=()), inputs.given_mask, settings, inputs.seed
        ):
            return None
        found = (old.facts[key] for key in ("Corrections", "Snr", "GradientsLookWrong", "Warnings"))
        return self._results_of(DwiFiles(inputs.names), *found)


class FitModels(MrtrixInterface):
    """Fit the tensor, and every other model that was asked for and that the shells allow."""

    version = 1
    title = "Fitting diffusion models"

    class input_spec(Inputs):
        series = File()
        gradients = Value(tuple[Path, Path], desc="the bval and bvec files beside it")
        mask = File()
        settings = Value(DiffusionSettings)
        names = Value(Names)

    class output_spec(Results):
        maps = Value(DwiMaps)
        fod = File(mandatory=False, desc="the fibre orientation distribution, if there is one")
        responses = Value(dict[str, Array], desc="the response functions of its tissues")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        mask, reference = nifti.read_mask(inputs.mask), DwiFiles(inputs.names).baseline
        with self.workdir() as workdir:
            fits = models.fit_series(workdir, inputs.series, mask, inputs.settings)
        results = self._results_of(inputs.names, fits.maps, fits.about, fits.notes)
        for model, parameters in fits.maps.items():
            for name, rows in parameters.items():
                text, unit = models.PARAMETERS[name]
                about = self.about(text, [inputs.series], reference, Units=unit, Model=fits.about[model])
                record.write_volume(results["maps"][model][name], models.fill(mask, rows), about)
        return results

    def _results_of(
        self, names: Names, parameters: dict[str, Any], described: dict[str, Any], warnings: list[str]
    ) -> dict[str, Any]:
        maps = {
            model: {name: Output.DWI_MAP.path(names, space="dwi", model=model, param=name) for name in own}
            for model, own in parameters.items()
        }
        fod = maps.get("csd", {}).get("fod")
        return {"maps": maps, "fod": fod, "responses": responses_of(described), "warnings": warnings}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if not old.made_from(old.digests("preprocess"), released.settings(inputs.settings)):
            return None
        return self._results_of(inputs.names, old.facts["Maps"], old.facts["Models"], old.facts["Warnings"])


class TrackFibres(MrtrixInterface):
    """Track the whole brain."""

    version = 1
    title = "Tracking fibres"

    class input_spec(Inputs):
        series = File()
        gradients = Value(tuple[Path, Path], desc="the bval and bvec files beside it")
        mask = File()
        fod = File(mandatory=False)
        responses = Value(dict[str, Array])
        settings = Value(TrackingSettings)
        seed = traits.Int(mandatory=True)
        names = Value(Names)
        table = Value(TractographySettings, nohash=True, desc="the whole of it, which the sidecar states")
        source = File(nohash=True, desc="the raw series, which messages name")

    class output_spec(Results):
        tractogram = File()

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        mask, settings, path = nifti.read_mask(inputs.mask), inputs.settings, self._path(inputs)
        dwi = tracking.TrackingInputs(
            inputs.series, stored_gradients(inputs.series), mask, inputs.fod, inputs.responses
        )
        with self.workdir(inputs.seed) as workdir:
            count, mean_length = tracking.write_tractogram(path, tracking.track(workdir, dwi, settings), inputs.source)
        record.keep(path)
        text, reference = "Streamlines of the whole brain.", DwiFiles(inputs.names).baseline
        about = self.about(text, [inputs.series], reference, Parameters={"tractography": inputs.table})
        about |= {
            "Count": count,
            "MeanLengthMm": mean_length,
            "Algorithm": tracking.algorithm(dwi, settings),
            "LengthLimitsMm": tracking.length_limits(mask, settings),
            "RandomSeed": inputs.seed,
        }
        record.describe(path, about)
        return {"tractogram": path}

    def _path(self, inputs: Any) -> Path:
        return Output.TRACTOGRAM.path(inputs.names, space="dwi", desc=inputs.settings.method)

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        same = old.made_from(old.digests("preprocess", "models"), astuple(inputs.settings), inputs.seed)
        return {"tractogram": self._path(inputs)} if same else None
