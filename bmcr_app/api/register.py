"""Register one image file to another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmcr_app.api.checks import refuse_overwriting, require_writable_folder
from bmcr_app.api.register_inputs import is_picture_plane, read_image_file, read_landmarks, read_mask_file
from bmcr_app.core.device import resolve_device
from bmcr_app.core.errors import DataError
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import write_sidecar
from bmcr_app.io.images.nifti import write_volume
from bmcr_app.registration.inputs import Channel
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.resample import resample
from bmcr_app.spaces.transforms import TransformPair
from bmcr_app.spaces.volume_change import jacobian_map, map_grid

if TYPE_CHECKING:
    from bmcr_app.registration.quality import Quality

_WARPED, _JACOBIAN = "warped.nii.gz", "jacobian.nii.gz"


def _write(
    folder: Path,
    fixed: Volume,
    moving: Volume,
    pair: TransformPair,
    quality: Quality,
    about: Mapping[str, Any],
    *,
    planar: bool,
) -> None:
    warped = resample(moving, fixed.grid, pair.moving_to_fixed)
    for name, transform, onto in (
        ("moving_to_fixed.h5", pair.moving_to_fixed, fixed),
        ("fixed_to_moving.h5", pair.fixed_to_moving, moving),
    ):
        write_transform(folder / name, transform, dimensions=2 if planar else 3)
        write_sidecar(folder / name, {**about, "Reference": onto.grid.to_json()})
    write_volume(folder / _WARPED, warped.with_data(warped.data[..., 0]) if planar else warped)
    write_sidecar(folder / _WARPED, {**about, "Quality": quality.to_json()})
    change = jacobian_map(pair.moving_to_fixed, map_grid(fixed.grid))
    write_volume(folder / _JACOBIAN, change.with_data(change.data[..., 0]) if planar else change)
    write_sidecar(folder / _JACOBIAN, {**about, "Description": "The moving image's volume for each unit of the fixed."})
    write_sidecar(folder / "quality.json", quality.to_json())


def register_files(
    fixed: Path,
    moving: Path,
    folder: Path,
    settings: RegistrationSettings,
    *,
    pixel_size_um: float | None = None,
    fixed_mask: Path | None = None,
    moving_mask: Path | None = None,
    channels: Sequence[Sequence[Path]] = (),
    landmarks: Sequence[Path] | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Quality:
    """Align `moving` to `fixed`. Write both transforms, the warped image, its Jacobian and the quality into `folder`.

    Parameters
    ----------
    fixed, moving
        NIfTI; or TIFF, PNG or JPEG with a `pixel_size_um`.
    fixed_mask
        The brain, which is needed if either image shows a head.
    moving_mask
        0 where the moving image must be left out.
    channels
        Further pairs of a fixed and a moving image to match, such as cortex masks.
    landmarks
        A fixed and a moving table of matching points: x, y, z in RAS mm, or column and row for pictures.
    """
    require_writable_folder(folder)
    channel_files = [path for pair in channels for path in pair]
    for name in (_WARPED, _JACOBIAN):
        refuse_overwriting(folder / name, fixed, moving, fixed_mask, moving_mask, *channel_files)
    target = read_image_file(fixed, pixel_size_um)
    source = read_image_file(moving, pixel_size_um)
    brain = read_mask_file(fixed_mask, pixel_size_um) if fixed_mask else None
    valid = read_mask_file(moving_mask, pixel_size_um) if moving_mask else None
    further = [
        Channel(read_image_file(one, pixel_size_um), read_image_file(other, pixel_size_um)) for one, other in channels
    ]
    points = read_landmarks(landmarks[0], landmarks[1], pixel_size_um) if landmarks else None

    # This loads PyTorch, so a mistake in the files shows first.
    from bmcr_app.registration.assessed import register_and_assess

    try:
        pair, quality = register_and_assess(
            target,
            source,
            settings,
            fixed_mask=brain,
            moving_valid=valid,
            channels=further,
            landmarks=points,
            seed=seed,
            device=resolve_device(device),
        )
    except DataError as error:
        raise DataError(f"Cannot register {moving} (moving) to {fixed} (fixed). {error}") from None
    about: dict[str, Any] = {"Sources": [str(fixed), str(moving)], "Parameters": {**asdict(settings), "seed": seed}}
    about["Backend"] = quality.backend
    planar = is_picture_plane(fixed, target) and is_picture_plane(moving, source)
    _write(folder, target, source, pair, quality, about, planar=planar)
    return quality
