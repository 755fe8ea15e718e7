"""Register one image file to another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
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


@dataclass(frozen=True, eq=False)
class FittedImages:
    """A finished registration. `planar` images are two-dimensional to ANTs, and `about` goes into the sidecars."""

    fixed: Volume
    moving: Volume
    pair: TransformPair
    quality: Quality
    about: Mapping[str, Any]
    planar: bool

    def as_stored(self, volume: Volume) -> Volume:
        return volume.with_data(volume.data[..., 0]) if self.planar else volume

    def warped(self) -> Volume:
        return resample(self.moving, self.fixed.grid, self.pair.moving_to_fixed)

    def jacobian(self) -> Volume:
        return jacobian_map(self.pair.moving_to_fixed, map_grid(self.fixed.grid))

    def write(self, folder: Path) -> None:
        for name, transform, onto in (
            ("moving_to_fixed.h5", self.pair.moving_to_fixed, self.fixed),
            ("fixed_to_moving.h5", self.pair.fixed_to_moving, self.moving),
        ):
            write_transform(folder / name, transform, dimensions=2 if self.planar else 3)
            write_sidecar(folder / name, {**self.about, "Reference": onto.grid.to_json()})
        write_volume(folder / _WARPED, self.as_stored(self.warped()))
        write_sidecar(folder / _WARPED, {**self.about, "Quality": self.quality.to_json()})
        write_volume(folder / _JACOBIAN, self.as_stored(self.jacobian()))
        description = "The moving image's volume for each unit of the fixed."
        write_sidecar(folder / _JACOBIAN, {**self.about, "Description": description})
        write_sidecar(folder / "quality.json", self.quality.to_json())


def check_folder(folder: Path, inputs: Sequence[Path | None]) -> None:
    """Before anything is written there."""
    require_writable_folder(folder)
    for name in (_WARPED, _JACOBIAN):
        refuse_overwriting(folder / name, *inputs)


def fit_images(
    fixed: Volume,
    moving: Volume,
    settings: RegistrationSettings,
    names: tuple[object, object],
    *,
    planar: bool,
    seed: int,
    device: str,
    **guides: Any,
) -> FittedImages:
    """`names` are those of the fixed and the moving image. `guides` go to `register_and_assess`."""
    # This loads PyTorch, so a mistake in the inputs shows first.
    from bmcr_app.registration.assessed import register_and_assess

    try:
        pair, quality = register_and_assess(fixed, moving, settings, seed=seed, device=resolve_device(device), **guides)
    except DataError as error:
        raise DataError(f"Cannot register {names[1]} (moving) to {names[0]} (fixed). {error}") from None
    parameters = {**asdict(settings), "seed": seed}
    about = {"Sources": list(map(str, names)), "Parameters": parameters, "Backend": quality.backend}
    return FittedImages(fixed, moving, pair, quality, about, planar)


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
    folder, settings, pixel_size_um, seed, device
        As the arguments of `bmcr register`.
    fixed_mask
        The brain, which is needed if either image shows a head.
    moving_mask
        0 where the moving image must be left out.
    channels
        Further pairs of a fixed and a moving image to match, such as cortex masks.
    landmarks
        A fixed and a moving table of matching points: x, y, z in RAS mm, or column and row for pictures.
    """
    check_folder(folder, [fixed, moving, fixed_mask, moving_mask, *(path for pair in channels for path in pair)])
    target = read_image_file(fixed, pixel_size_um)
    source = read_image_file(moving, pixel_size_um)
    brain = read_mask_file(fixed_mask, pixel_size_um) if fixed_mask else None
    valid = read_mask_file(moving_mask, pixel_size_um) if moving_mask else None
    further = [
        Channel(read_image_file(one, pixel_size_um), read_image_file(other, pixel_size_um)) for one, other in channels
    ]
    points = read_landmarks(landmarks[0], landmarks[1], pixel_size_um) if landmarks else None
    guides = {"fixed_mask": brain, "moving_valid": valid, "channels": further, "landmarks": points}
    planar = is_picture_plane(fixed, target) and is_picture_plane(moving, source)
    fitted = fit_images(target, source, settings, (fixed, moving), planar=planar, seed=seed, device=device, **guides)
    fitted.write(folder)
    return fitted.quality
