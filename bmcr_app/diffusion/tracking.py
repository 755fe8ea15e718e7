"""Whole-brain tractography with MRtrix3, and the selection and mapping of streamlines.

MRtrix3's default lengths suit a human scan: at 0.2 mm it would stop every streamline after 20 mm. So lengths follow
from the brain's size here.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.gradients import Gradients
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.diffusion import shells
from bmcr_app.diffusion.deconvolution import put_responses
from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir
from bmcr_app.diffusion.settings import TrackingSettings
from bmcr_app.diffusion.sphere import MIRROR
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import read_series, write_series
from bmcr_app.io.streamlines import read_streamlines, write_streamlines

_PARTS = 8
"""MRtrix3's threads draw in no fixed order. Parts with one thread and one seed each give the same result anywhere."""
_SEEDS_A_STREAMLINE = 20
_STREAMLINES = (20_000, 2_000_000)
_FOD_COEFFICIENTS = 45
_HUMAN_VOXEL_MM = 2.0
_PARTICLES = ("-length", 3, "-weight", 0.3, "-cpot", 1)
"""`-length` is from a particle's middle to its end. tckglobal's own are one voxel long, and their chains break at
crossings. The weight grows with the length.
"""


@dataclass(frozen=True, eq=False)
class TrackingInputs:
    """A diffusion series as NIfTI, with its mask. `fod` and `responses` are there if it was deconvolved."""

    dwi: Path
    gradients: Gradients
    mask: Volume
    fod: Path | None = None
    responses: Mapping[str, Array] | None = None


def length_limits(mask: Volume, settings: TrackingSettings) -> tuple[float, float]:
    """The shortest and the longest streamline, in mm."""
    brain = float(mask.grid.crop(bounding_box(mask.data)).extent.max())
    least = settings.min_length_mm or max(brain / 20, 3 * float(mask.grid.spacing.min()))
    most = settings.max_length_mm or max(2 * brain, 2 * least)
    return round(min(least, 0.9 * most), 3), round(most, 3)


def _put_series(workdir: MrtrixWorkdir, path: Path, volumes: Array, mask: Volume, scale: float = 1) -> None:
    """Write `input.mif` and `mask.nii`, cropped, and in the order in which MRtrix3 can map them without a copy."""
    box = bounding_box(mask.data, 2)
    part = Volume(mask.data[box], np.diag([scale, scale, scale, 1]) @ mask.crop(box).affine)
    nifti.write_volume(workdir.folder / "mask.nii", part)
    write_series(workdir.folder / "input.nii", part.grid, len(volumes), (v[box] for v in read_series(path, volumes)))
    workdir.run("mrconvert", "input.nii", "input.mif", "-strides", "2,3,4,1")
    (workdir.folder / "input.nii").unlink()


def _probabilistic(workdir: MrtrixWorkdir, source: TrackingInputs, settings: TrackingSettings) -> Iterator[Streamlines]:
    if source.fod:
        _put_series(workdir, source.fod, np.arange(_FOD_COEFFICIENTS), source.mask)
        method = ["-algorithm", "iFOD2"]
    else:
        used = shells.volumes_of(source.gradients, shells.tensor_shells(source.gradients))
        _put_series(workdir, source.dwi, used, source.mask)
        step = 0.5 * source.mask.grid.spacing.min()
        method = ["-algorithm", "Tensor_Prob", "-step", f"{step:g}", *workdir.put_gradients(source.gradients[used])]
    count = settings.streamlines or int(np.clip(source.mask.data.sum(), *_STREAMLINES))
    least, most = length_limits(source.mask, settings)
    options = ["-seed_image", "mask.nii", "-mask", "mask.nii", "-minlength", least, "-maxlength", most]

    def draw(part: int) -> Path:
        share = len(range(part, count, _PARTS))
        amounts = ("-select", share, "-seeds", share * _SEEDS_A_STREAMLINE, "-cutoff", settings.cutoff)
        alone = replace(workdir, threads=1, seed=(1000 * (workdir.seed * _PARTS + part)) % 2**31)
        alone.run("tckgen", "input.mif", f"part{part}.tck", *method, *options, *amounts)
        return workdir.folder / f"part{part}.tck"

    with ThreadPoolExecutor(workdir.threads) as pool:
        for path in pool.map(draw, range(min(_PARTS, count))):
            yield from read_streamlines(path)


def _global(workdir: MrtrixWorkdir, source: TrackingInputs, settings: TrackingSettings) -> Iterator[Streamlines]:
    """tckglobal's particle length, weight and potentials are tuned to human voxels, so the brain is enlarged."""
    used = shells.hardi_shells(source.gradients)
    scale = _HUMAN_VOXEL_MM / np.cbrt(source.mask.grid.voxel_volume)
    _put_series(workdir, source.dwi, shells.volumes_of(source.gradients, used), source.mask, scale)
    fibre, *isotropic = put_responses(workdir, source.responses or {})
    options = [*_PARTICLES, *(word for name in isotropic for word in ("-riso", name))]
    options += [*workdir.put_gradients(shells.on_shells(source.gradients, used)), "-mask", "mask.nii"]
    iterations = settings.global_iterations * int(source.mask.data.sum())
    replace(workdir, threads=1).run("tckglobal", "input.mif", fibre, "global.tck", *options, "-niter", iterations)
    least, most = length_limits(source.mask, settings)
    workdir.run("tckedit", "global.tck", "long.tck", "-minlength", least * scale, "-maxlength", most * scale)
    # A streamline is known to touch a place only at its points, and a particle is three voxels long.
    workdir.run("tckresample", "long.tck", "fine.tck", "-upsample", 6)
    for batch in read_streamlines(workdir.folder / "fine.tck"):
        yield batch.with_points(batch.points / scale)


def track(workdir: MrtrixWorkdir, source: TrackingInputs, settings: TrackingSettings) -> Iterator[Streamlines]:
    """Track the whole brain: probabilistically with `tckgen`, or globally with `tckglobal` (Tournier et al. 2019).

    Parameters
    ----------
    workdir : MrtrixWorkdir
        Its seed fixes the streamlines, whatever its number of threads. It must last until all have been taken.
    source : TrackingInputs
        Without a fibre distribution, probabilistic tracking follows bootstrapped tensors. Global tracking needs one.
    settings : TrackingSettings

    Yields
    ------
    Streamlines
        Batches, in RAS mm.
    """
    return (_global if settings.method == "global" else _probabilistic)(workdir, source, settings)


def algorithm(source: TrackingInputs, settings: TrackingSettings) -> str:
    return "tckglobal" if settings.method == "global" else f"tckgen ({'iFOD2' if source.fod else 'Tensor_Prob'})"


def write_tractogram(path: Path, batches: Iterable[Streamlines], source: Path) -> tuple[int, float]:
    """Write what was tracked in the series `source`. Returns the number of streamlines, and their mean length in mm."""
    lengths: list[float] = []

    def measured() -> Iterator[Streamlines]:
        for batch in batches:
            lengths.append(float(batch.lengths.sum()))
            yield batch
        if not lengths:  # while the file is being written, so that an earlier tractogram stays
            raise DataError(
                f"Tractography found no streamline in {source}. Check the mask and the gradients, or lower cutoff "
                'or min_length_mm under [tractography]; method = "none" leaves it out.'
            )

    count = write_streamlines(path, measured())
    return count, sum(lengths) / count


def with_mirror_images(batches: Iterable[Streamlines], midline: float) -> Iterator[Streamlines]:
    for batch in batches:
        yield batch
        yield batch.with_points(batch.points * MIRROR + (2 * midline, 0, 0))


def touching(workdir: MrtrixWorkdir, tractogram: Path, place: Volume) -> Iterator[Streamlines]:
    """The streamlines that pass through a mask."""
    nifti.write_volume(workdir.folder / "place.nii", place)
    workdir.run("tckedit", tractogram, "touching.tck", "-include", "place.nii")
    return read_streamlines(workdir.folder / "touching.tck")


def length_density(workdir: MrtrixWorkdir, tractogram: Path, grid: Grid, *, by_direction: bool = False) -> Volume:
    """Track density, as mm of streamline in each mm³. `by_direction` parts it into three volumes: along R, A and S."""
    nifti.write_volume(workdir.folder / "grid.nii", Volume(np.zeros(grid.shape, np.uint8), grid.affine).canonical())
    options = ["-template", "grid.nii", "-precise", *["-dec"] * by_direction]
    replace(workdir, threads=1).run("tckmap", tractogram, "density.nii", *options)
    found = nifti.read_volume(workdir.folder / "density.nii", components=True)
    return found.with_data(found.data / np.float32(grid.voxel_volume)).like(grid)
