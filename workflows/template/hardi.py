"""The HARDI template: the mean diffusion signal of all brains, with its models and its tractogram."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.diffusion import hardi, models, tracking
from bmcr_app.diffusion.deconvolution import responses_of
from bmcr_app.diffusion.hardi_files import HardiFiles
from bmcr_app.diffusion.mrtrix_workdir import temporary_workdir
from bmcr_app.diffusion.settings import DiffusionSettings, TrackingSettings, TractographySettings
from bmcr_app.diffusion.shells import hardi_shells, volumes_of
from bmcr_app.io.bids.dwi import gradient_files, stored_gradients
from bmcr_app.io.bids.mri_outputs import DwiFiles
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import read_rows, write_series
from bmcr_app.io.tables.gradients import write_gradients
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.reorient import MaskedResampler
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Transform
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
from bmcr_app.workflows.registration import register_and_assess

_VALUES_AT_ONCE = 10_000_000


@dataclass(frozen=True)
class HardiMember:
    """One brain's preprocessed diffusion series."""

    label: str
    series: Path
    gradients: tuple[Path, Path]
    baseline: Path
    mask: Path

    @classmethod
    def of(cls, files: DwiFiles) -> HardiMember:
        return cls(files.names.label, files.series, gradient_files(files.series), files.baseline, files.mask)


@dataclass(frozen=True)
class HardiTarget:
    """What the diffusion steps use of the template."""

    image: Path
    mask: Path | None
    midline: float
    grid: Grid
    template: Template = field(compare=False)

    @classmethod
    def of(cls, template: Template) -> HardiTarget:
        return cls(template.closest_image("T2w"), template.mask_path(), template.midline, template.grid, template)

    @property
    def files(self) -> HardiFiles:
        return HardiFiles(self.template)


@dataclass(frozen=True)
class HardiSeries:
    """The averaged signal. `sources` names the members' series, for the sidecars."""

    series: Path
    gradients: tuple[Path, Path]
    mask: Path
    sources: Sequence[str]

    def about(self, text: str, **keys: Any) -> dict[str, Any]:
        return {"Description": text, "Sources": self.sources, **keys}


@dataclass(frozen=True)
class HardiTractogram:
    path: Path
    count: int
    mean_length_mm: float
    algorithm: str


def average_parts(parts: Sequence[Path], sampling: hardi.HardiSampling) -> tuple[Array, Array]:
    """The mean of each left voxel, and each member's mean weight. More members mean fewer voxels at once."""
    count, width = len(sampling.left), 1 + len(sampling.gradients)
    rows, weights = (np.empty((count, width - 1), np.float32, order="F"), np.zeros(len(parts)))
    values_a_voxel = 2 * width  # its own sample and its mirror image's
    step = max(1, _VALUES_AT_ONCE // (values_a_voxel * len(parts)))
    for start in range(0, count, step):
        offset = start * values_a_voxel * np.float16().itemsize
        read = [np.fromfile(part, np.float16, values_a_voxel * step, offset=offset) for part in parts]
        samples = np.concatenate([values.reshape(-1, 2, width) for values in read], axis=1, dtype=np.float32)
        rows[start : start + step], own = hardi.robust_mean(samples)
        weights += own.reshape(len(own), -1, 2).sum(axis=(0, 2)) / (2 * count)
    return rows, weights


class _HardiStep(ResumableInterface):
    def _workdir(self, seed: int) -> Any:
        folder = self.workspace.work_dir / self.record_path.stem.lstrip(".")
        return temporary_workdir(folder, self.cost.threads, seed)

    def _released_digest(self, old: ReleasedRecord, step: str) -> str | None:
        """That of an earlier one of these steps."""
        return old.digests(f"{self.record_path.stem.rpartition('-')[0]}-{step}")[0]


class AverageDiffusion(_HardiStep):
    """Register each baseline to the template, reorient the signal, and take a robust mean with the mirror images."""

    version = 1
    title = "Warping the diffusion MRI to the template"

    class input_spec(Inputs):
        members = Value(list[HardiMember])
        bvals = Value(list[float], desc="the shells that all members have")
        target = Value(HardiTarget)
        spacing_um = Value(float)
        registration = Value(RegistrationSettings)
        seed = traits.Int(mandatory=True)

    class output_spec(Results):
        series = Value(HardiSeries)
        weights = Value(dict[str, float], desc="each member's mean weight")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        target, output = inputs.target, self._series(inputs)
        if target.mask is None:
            folder = target.template.folder
            raise DataError(f"{folder} has no brain mask. Delete the folder, and run the group level again.")
        own_mm = float(np.median([np.cbrt(nifti.read_grid(member.mask).voxel_volume) for member in inputs.members]))
        spacing_mm = max(inputs.spacing_um / 1000, round(own_mm, 3))
        sampling = hardi.HardiSampling.around(nifti.read_mask(target.mask), target.midline, spacing_mm, inputs.bvals)
        warnings = []
        with self._workdir(inputs.seed) as workdir:
            parts = [workdir.folder / member.label for member in inputs.members]
            for member, part in zip(inputs.members, parts, strict=True):
                quality = self._warp(inputs, member, sampling, part)
                warnings += [f"{member.label} to {target.template.name}: {text}" for text in quality["Warnings"]]
            rows, mean_weights = average_parts(parts, sampling)

        grid, labels = sampling.mask.grid, [member.label for member in inputs.members]
        weights = dict(zip(labels, mean_weights.round(3).tolist(), strict=True))
        write_series(output.series, grid, rows.shape[1], sampling.volumes(rows))
        write_gradients(*output.gradients, sampling.gradients, grid.affine)
        record.keep(output.series, *output.gradients)
        text = "The mean diffusion signal, with a typical baseline as 1."
        record.describe(output.series, output.about(text, Weights=weights, Shells=inputs.bvals))
        covered = sampling.mask.with_data(next(sampling.volumes(rows)) > 0)
        record.write_volume(output.mask, covered, output.about("Where any brain has diffusion data."))
        return {"series": output, "weights": weights, "warnings": warnings}

    def _series(self, inputs: Any) -> HardiSeries:
        files, sources = (inputs.target.files, [self.workspace.uri(member.series) for member in inputs.members])
        return HardiSeries(files.series, gradient_files(files.series), files.mask, sources)

    def _warp(self, inputs: Any, member: HardiMember, sampling: hardi.HardiSampling, part: Path) -> dict[str, Any]:
        """Write a member's samples as plain float16. Returns the quality of its registration."""
        pair, quality = register_and_assess(
            nifti.read_volume(inputs.target.image),
            nifti.read_volume(member.baseline),
            inputs.registration,
            seed=inputs.seed,
            device=self.device,
            fixed_mask=nifti.read_mask(inputs.target.mask),
        )
        gradients, mask = stored_gradients(member.series), nifti.read_mask(member.mask)
        used = volumes_of(gradients, hardi.matching_shells(hardi_shells(gradients), inputs.bvals))
        signal, gradients = read_rows(member.series, mask.data, used), gradients[used]
        warped = hardi.warp_signal(signal, mask, gradients, hardi_shells(gradients), sampling, pair.moving_to_fixed)
        with part.open("wb") as stream:
            for samples in warped:
                stream.write(samples.astype(np.float16).tobytes())
        return quality

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        members = [[ManyFiles([one.series]), one.mask, *one.gradients] for one in inputs.members]
        target = [inputs.target.image, inputs.target.mask, inputs.target.midline]
        settings = (inputs.spacing_um, released.settings(inputs.registration), inputs.seed)
        if not old.made_from(members, inputs.bvals, target, settings):
            return None
        return {"series": self._series(inputs), "weights": old.facts["Weights"], "warnings": old.facts["Warnings"]}


class FitHardiModels(_HardiStep):
    """Fit the diffusion models to the averaged signal. Scalar maps go onto the template's own grid."""

    version = 1
    title = "Fitting diffusion models"

    class input_spec(Inputs):
        series = Value(HardiSeries)
        target = Value(HardiTarget)
        settings = Value(DiffusionSettings)
        seed = traits.Int(mandatory=True)

    class output_spec(Results):
        maps = Value(dict[str, Path], desc="by parameter")
        models = Value(dict[str, Any], desc="what each model was fitted with")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        mask = nifti.read_mask(inputs.series.mask)
        with self._workdir(inputs.seed) as workdir:
            fits = models.fit_series(workdir, inputs.series.series, mask, inputs.settings)
        resampler, written = MaskedResampler(mask, inputs.target.grid, Transform()), {}
        for model, maps in fits.maps.items():
            for name, rows in maps.items():
                volume = models.fill(mask, rows)
                if name in models.SCALARS:
                    volume = resampler.scalar(volume)
                text, unit = models.PARAMETERS[name]
                about = inputs.series.about(text, Units=unit, Model=fits.about[model])
                written[name] = record.write_volume(inputs.target.files.map(name), volume, about)
        return {"maps": written, "models": fits.about}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if not old.made_from(self._released_digest(old, "series"), released.settings(inputs.settings)):
            return None
        maps = {name: inputs.target.files.map(name) for name in models.PARAMETERS}
        return {
            "maps": {name: path for name, path in maps.items() if path in old.outputs},
            "models": old.facts["Models"],
        }


class TrackHardi(_HardiStep):
    """Track fibres in the averaged signal, and add the mirror image of each streamline."""

    version = 1
    title = "Tracking fibres"

    class input_spec(Inputs):
        series = Value(HardiSeries)
        target = Value(HardiTarget)
        fod = File(mandatory=False)
        deconvolution = Value(Mapping[str, Any] | None, desc="what the csd model was fitted with")
        settings = Value(TrackingSettings)
        table = Value(TractographySettings, nohash=True, desc="for the sidecar")
        seed = traits.Int(mandatory=True)

    class output_spec(Results):
        tractogram = Value(HardiTractogram | None)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        settings, series = inputs.settings, inputs.series
        responses = responses_of({"csd": inputs.deconvolution or {}})
        if settings.method == "none":
            return {}
        if settings.method == "global" and not responses:
            return {"warnings": ["Global tractography needs the csd model."]}
        gradients, mask = stored_gradients(series.series), nifti.read_mask(series.mask)
        source = tracking.TrackingInputs(series.series, gradients, mask, inputs.fod, responses)
        path, algorithm = (inputs.target.files.tractogram(settings.method), tracking.algorithm(source, settings))
        with self._workdir(inputs.seed) as workdir:
            mirrored = tracking.with_mirror_images(tracking.track(workdir, source, settings), inputs.target.midline)
            count, length_mm = tracking.write_tractogram(path, mirrored, series.series)
        record.keep(path)
        text = "Streamlines of the HARDI template, each with its mirror image."
        about = series.about(text, Parameters=asdict(inputs.table), RandomSeed=inputs.seed)
        record.describe(path, {**about, "Count": count, "MeanLengthMm": length_mm, "Algorithm": algorithm})
        return {"tractogram": HardiTractogram(path, count, length_mm, algorithm)}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        if not old.made_from(self._released_digest(old, "models"), list(vars(inputs.settings).values()), inputs.seed):
            return None
        if "Count" not in old.facts:
            return {"warnings": old.facts["Warnings"]}
        path = inputs.target.files.tractogram(inputs.settings.method)
        return {
            "tractogram": HardiTractogram(path, *(old.facts[key] for key in ("Count", "MeanLengthMm", "Algorithm")))
        }
