"""The papers' recipe: ANTs' multiscale affine and SyN with mutual information, and squared differences for masks."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

import ants
import numpy as np
import torch
from torch import Tensor

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.registration.inputs import Guides
from bmcr_app.registration.lattice import centres, column
from bmcr_app.registration.pyramid import Image
from bmcr_app.registration.settings import RegistrationSettings

_THINNEST = 4
_MOST_VOXELS = 3_000_000
"""At the default effort. ANTs takes many minutes over more."""


def _write(path: Path, values: Tensor, image: Image) -> str:
    origin = (image.spacing - image.extent) / 2
    ants.image_write(ants.from_numpy(values.float().cpu().numpy(), origin.tolist(), image.spacing.tolist()), str(path))
    return str(path)


def _stage(transform: str, metrics: list[str], iterations: Sequence[float], shape: Sequence[int]) -> list[str]:
    """One stage, without the coarse levels that would leave too few voxels."""
    factors = [2**level for level in reversed(range(len(iterations))) if level == 0 or max(shape) >> level >= 12]
    counts = "x".join(str(round(count)) for count in iterations[-len(factors) :])
    return [
        *("--transform", transform, *(word for metric in metrics for word in ("--metric", metric))),
        *("--convergence", f"[{counts},1e-6,10]", "--shrink-factors", "x".join(map(str, factors))),
        *("--smoothing-sigmas", "x".join(f"{(factor - 1) / 2}" for factor in factors) + "vox"),
    ]


def _read_matrix(path: Path, dimensions: int) -> Array:
    stored = ants.read_transform(str(path))
    matrix = np.eye(dimensions + 1)
    centre = stored.fixed_parameters
    matrix[:-1, :-1] = stored.parameters[: dimensions**2].reshape(dimensions, dimensions)
    matrix[:-1, -1] = stored.parameters[dimensions**2 :] + centre - matrix[:-1, :-1] @ centre
    return matrix


def _with_spots(image: Image, points: Array, width_mm: float) -> Image:
    """Encode landmarks as one more channel of Gaussian spots, which SyN then aligns."""
    grid = centres(image.shape, image.extent, image.channels.device)
    spots = torch.zeros_like(grid[0])
    for point in points:
        spots = spots.maximum((-0.5 * ((grid - column(point, grid)) / width_mm).square().sum(dim=0)).exp())
    return Image(torch.cat([image.channels, spots[None]]), image.weight, image.extent)


def run_ants(
    source: Image,
    target: Image,
    start: Array,
    settings: RegistrationSettings,
    guides: Guides,
    seed: int,
) -> tuple[Array, Tensor | None]:
    """Register with ANTs: an affine stage and symmetric normalisation (SyN), both with Mattes mutual information.

    Parameters
    ----------
    source, target
        The prepared images. Channels after the first are matched by their mean squared difference.
    start
        The initial homogeneous matrix from source to target.
    settings
        The last stage, the smoothness and the effort.
    guides
        The weights of the further channels, and the landmarks.
    seed
        Seeds the sampling of the metric.

    Returns
    -------
    The affine matrix, and the displacement field in mm with shape (dimensions, *axes), or None for a linear fit.

    References
    ----------
    Avants et al. (2008), Medical Image Analysis 12: 26–41.
    """
    dimensions = len(source.shape)
    channel_weights = guides.channel_weights
    penalty = guides.penalty
    if min(*source.shape, *target.shape) < _THINNEST:
        raise DataError(f"The ants engine needs at least {_THINNEST} sections in a volume. Use the fast engine.")
    scale = np.linalg.det(start) ** (1 / dimensions)
    if np.prod(source.shape) > settings.effort * _MOST_VOXELS:
        spacing = (np.prod(source.extent) / (settings.effort * _MOST_VOXELS)) ** (1 / dimensions)
        source, target = source.at(spacing), target.at(spacing * scale)
    if penalty is not None:
        width = 0.04 * float(source.extent.max())
        source, target = _with_spots(source, penalty.source, width), _with_spots(target, penalty.target, scale * width)
        channel_weights = [*channel_weights, penalty.weight]
    with tempfile.TemporaryDirectory(prefix="bmcr-ants-") as name:
        folder = Path(name)
        sides = list(enumerate((source, target)))
        pairs = [
            ",".join(_write(folder / f"{side}-{number}.nii", image.channels[number], image) for side, image in sides)
            for number in range(len(source.channels))
        ]
        masks = [
            "NA" if image.weight is None else _write(folder / f"{side}-mask.nii", image.weight > 0.5, image)
            for side, image in sides
        ]
        first = ants.create_ants_transform(dimension=dimensions, matrix=start[:-1, :-1], translation=start[:-1, -1])
        ants.write_transform(first, str(folder / "start.mat"))
        sampled = [f"Mattes[{pairs[0]},1,32,Regular,0.25]"]
        linear = "Rigid[0.1]" if settings.transform == "rigid" else "Affine[0.1]"
        stages = _stage(linear, sampled, (200, 50, 5), source.shape)
        if settings.transform == "deformable":
            metrics = [f"Mattes[{pairs[0]},1,32]"]
            metrics += [f"MeanSquares[{pair},{w},0]" for pair, w in zip(pairs[1:], channel_weights, strict=True)]
            syn = f"SyN[0.2,{3 * settings.smoothness**2},0]"
            stages += _stage(syn, metrics, [max(1, settings.effort * n) for n in (60, 40, 30, 5)], source.shape)
        arguments = [
            *("--dimensionality", str(dimensions), "--float", "1", "--random-seed", str(seed % (2**31 - 1) + 1)),
            *("--initial-moving-transform", str(folder / "start.mat"), *stages, "--masks", f"[{','.join(masks)}]"),
            *("--collapse-output-transforms", "1", "--output", str(folder / "out")),
        ]
        try:
            ants.registration(arguments, None)
        except RuntimeError as error:
            raise DataError(f"ANTs could not register these images ({error}). Use the fast engine.") from None
        matrix = _read_matrix(folder / "out0GenericAffine.mat", dimensions)
        if settings.transform != "deformable":
            return matrix, None
        vectors = ants.image_read(str(folder / "out1Warp.nii.gz")).numpy()
    return matrix, source.channels.new_tensor(vectors).movedim(-1, 0).contiguous()
