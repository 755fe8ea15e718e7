"""From raw diffusion volumes to a clean, aligned series with its mask and gradients."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.gradients import Gradients
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion import denoising
from bmcr_app.diffusion.gradient_check import GradientFlip, find_gradient_flip
from bmcr_app.diffusion.models import fill
from bmcr_app.diffusion.motion import Motion, estimate_motion, undo_motion
from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir
from bmcr_app.diffusion.settings import PreprocessingSettings
from bmcr_app.diffusion.shells import tensor_shells, volumes_of
from bmcr_app.diffusion.tensor import fit_tensor, tensor_maps
from bmcr_app.io.bids.dwi import DwiSeries
from bmcr_app.io.images.volume_series import ScratchSeries, read_series

_LEAST_SIDE = 16
_MARGIN_VOXELS = 3
_RIM = 0.25
_SHIFT_POINTS = 2000


@dataclass
class PreprocessedDwi:
    """`done` names the corrections that were made. `snr` is the baseline's, where the data were denoised."""

    series: ScratchSeries
    gradients: Gradients
    mask: Volume
    done: list[str] = field(default_factory=list)
    motion: Motion | None = None
    snr: float | None = None
    mistake: GradientFlip | None = None

    def volumes(self) -> Iterator[Array]:
        return map(self.series.read, range(self.series.count))

    def baseline(self) -> Volume:
        return self.mask.with_data(self.series.mean(np.flatnonzero(self.gradients.baselines)))

    def displacements(self, motion: Motion) -> Array:
        """How far the brain's points lay from their aligned place in each volume, in mm on average."""
        voxels = np.argwhere(self.mask.data)
        return motion.shifts(self.mask.grid.to_world(voxels[:: 1 + len(voxels) // _SHIFT_POINTS]))


def _gather(source: DwiSeries, series: ScratchSeries) -> None:
    """Copy the files into one series. A scanner sets its gain anew for each, so their baselines are made alike."""
    first, reference = 0, None
    for path, size in zip(source.files, source.sizes, strict=True):
        for number, data in enumerate(read_series(path), first):
            series.write(number, data)
        baselines = first + np.flatnonzero(source.gradients.baselines[first : first + size])
        if len(baselines) and len(source.files) > 1:
            level = float(np.percentile(series.mean(baselines), np.linspace(90, 99, 10)).mean())
            reference = reference or level
            for number in range(first, first + size) if level > 0 and level != reference else ():
                series.write(number, series.read(number) * (reference / level))
        first += size


def is_crop(grid: Grid) -> bool:
    """Whether an image is too small to show a brain's outline or its motion."""
    return sorted(grid.shape)[1] < _LEAST_SIDE or min(grid.shape) < 4


def _find_brain(series: ScratchSeries, source: DwiSeries) -> Volume:
    """From the weighted volumes, in which water and most of the head are dark. Enclosed ventricles are kept.

    That outline cuts into the outer cortex, which is mixed with water, so it grows where the baseline has signal.
    """
    from bmcr_app.anatomy.bias_correction import correct_bias
    from bmcr_app.anatomy.brain_extraction import mask_brain

    weighted = Volume(series.mean(tensor_shells(source.gradients)[0].volumes), source.grid.affine)
    baseline = series.mean(np.flatnonzero(source.gradients.baselines))
    lit = baseline > 0
    if not (lit & (weighted.data > 0)).any():
        raise DataError(f"{source.files[0]} is blank. Export the scan again.")
    if is_crop(source.grid) or not tissue_threshold(weighted.data):
        return weighted.with_data(lit)
    core = mask_brain(correct_bias(weighted)).data & lit
    rim = baseline > _RIM * np.median(baseline[core])
    return weighted.with_data(ndimage.binary_dilation(core, iterations=2, mask=rim))


def _check_gradients(workdir: MrtrixWorkdir, cleaned: PreprocessedDwi) -> GradientFlip | None:
    used = volumes_of(cleaned.gradients, tensor_shells(cleaned.gradients))
    gradients, inside = cleaned.gradients[used], np.nonzero(cleaned.mask.data)
    signal = np.array([cleaned.series.read(volume)[inside] for volume in used]).T
    maps = tensor_maps(fit_tensor(workdir, signal, gradients, tensor_shells(gradients)))
    return find_gradient_flip(fill(cleaned.mask, maps["v1"] * maps["fa"][:, None]))


def _widened(mask: Volume) -> Volume:
    return mask.with_data(ndimage.binary_dilation(mask.data, iterations=_MARGIN_VOXELS))


def _denoise(workdir: MrtrixWorkdir, cleaned: PreprocessedDwi) -> None:
    raw, inside = cleaned.series, cleaned.mask.data
    cleaned.series = ScratchSeries(workdir.folder / "denoised", raw.shape, raw.count)
    noise = denoising.denoise(workdir, raw, cleaned.series, ndimage.binary_dilation(inside))
    raw.path.unlink()
    if (level := np.median(noise[inside])) > 0:
        cleaned.snr = float(np.median(cleaned.baseline().data[inside]) / level)


def _align(workdir: MrtrixWorkdir, cleaned: PreprocessedDwi, source: DwiSeries) -> None:
    cleaned.motion = estimate_motion(
        cleaned.volumes(), cleaned.gradients, cleaned.mask, phase_axis=source.phase_axis, seed=workdir.seed
    )
    region = _widened(cleaned.mask)
    for number, matrix in enumerate(cleaned.motion.matrices):
        cleaned.series.write(number, undo_motion(cleaned.series.read(number), matrix, region))


def _correct_bias(cleaned: PreprocessedDwi) -> None:
    from bmcr_app.anatomy.bias_correction import bias_field

    gain = np.asfortranarray(bias_field(cleaned.baseline(), cleaned.mask))
    for number, data in enumerate(cleaned.volumes()):
        cleaned.series.write(number, data / gain)


def preprocess(
    workdir: MrtrixWorkdir, source: DwiSeries, settings: PreprocessingSettings, mask: Volume | None = None
) -> PreprocessedDwi:
    """Denoise a series, remove Gibbs ringing, correct motion, eddy currents and bias, and check its gradient table.

    Parameters
    ----------
    workdir : MrtrixWorkdir
        The series is kept in its folder, so that it need not fit in memory.
    source : DwiSeries
        The gains of its files are matched by their baselines. One too small to show a brain is only denoised.
    settings : PreprocessingSettings
    mask : Volume of bool, optional
        The brain, on the grid of the source. By default it is found in the weighted volumes.

    Returns
    -------
    PreprocessedDwi
        On the grid of the source, with the gradients rotated to match. It lasts as long as the folder.
    """
    raw = ScratchSeries(workdir.folder / "raw", source.grid.shape, len(source.gradients))
    _gather(source, raw)
    cleaned = PreprocessedDwi(raw, source.gradients, mask or _find_brain(raw, source))
    whole = not is_crop(source.grid)
    if settings.does("denoise"):
        _denoise(workdir, cleaned)
        cleaned.done.append("denoise")
    if settings.does("unring") and whole:
        thickest = 2 - int(np.argmax(source.grid.spacing.round(3)[::-1]))
        axis = thickest if source.slice_axis is None else source.slice_axis
        denoising.remove_gibbs_ringing(workdir, cleaned.series, cleaned.mask.data, axis)
        cleaned.done.append("unring")
    if settings.does("align") and whole:
        _align(workdir, cleaned, source)
        cleaned.done.append("align")
    if settings.does("bias") and whole:
        _correct_bias(cleaned)
        cleaned.done.append("bias")
    cleaned.mistake = _check_gradients(workdir, cleaned)
    if cleaned.mistake and settings.fix_gradients:
        cleaned.gradients = Gradients(source.gradients.bvals, source.gradients.directions @ cleaned.mistake.remedy.T)
    if cleaned.motion:
        cleaned.gradients = cleaned.motion.rotate(cleaned.gradients)
    return cleaned
