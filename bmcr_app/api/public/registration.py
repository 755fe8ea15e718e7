"""Register one image of a caller's to another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bmcr_app.api import register_inputs
from bmcr_app.api.public.given import (
    GivenImage,
    GivenPoints,
    ImageLike,
    PointsLike,
    as_array,
    as_nibabel,
    as_result,
    file_of,
    is_image,
    space_of,
)
from bmcr_app.api.public.manners import (
    DEVICES,
    WARNING,
    PathLike,
    as_number,
    as_path,
    as_seed,
    check_choice,
    is_path,
    public,
)
from bmcr_app.api.register import FittedImages, check_folder, fit_images
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.volume import Volume
from bmcr_app.io.units import pixel_mm
from bmcr_app.registration.inputs import Channel, Landmarks
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.itk import picture_grid

ImageOrPicture: TypeAlias = ImageLike | ArrayLike


class Registration:
    """What `register` found: the transforms in both directions, and how well the images fit.

    Give it to `apply_transform` to take further images or points from the moving space to the fixed one, or with
    `inverse=True` the other way.

    Examples
    --------
    >>> fixed = bmcr_app.open_results("demo").template("Phantom").image("2PE")
    >>> shift = nibabel.affines.from_matvec(np.eye(3), [0.3, 0, 0])
    >>> registration = bmcr_app.register(fixed, (fixed.get_fdata(), shift @ fixed.affine), transform="rigid")
    >>> registration.quality["similarity"] > 0.9
    True
    """

    def __init__(
        self, fitted: FittedImages, pixel_um: float | None, spaces: Sequence[str | None], inputs: Sequence[Path]
    ) -> None:
        """`spaces` are those of the moving and the fixed image, and `pixel_um` is None unless they are pictures."""
        self._fitted, self._pixel_um, self._spaces, self._inputs = fitted, pixel_um, spaces, inputs

    def __repr__(self) -> str:
        quality, (fixed, moving) = self._fitted.quality, self._fitted.about["Sources"]
        figures = f"similarity {quality.similarity:.2f}, tissue overlap {quality.mask_overlap:.0%}"
        return "\n  ".join([f"<Registration of {moving} to {fixed}: {figures}", *quality.warnings]) + ">"

    def _like_input(self, volume: Volume) -> Any:
        if self._pixel_um:
            return volume.data[..., 0].T
        return as_result(self._fitted.as_stored(volume), space=self._spaces[1])

    @property
    def warped(self) -> nib.Nifti1Image | Any:
        """The moving image on the fixed one's grid: a nibabel image, or for pictures an array (rows, columns)."""
        return self._like_input(self._fitted.warped())

    @property
    def jacobian(self) -> nib.Nifti1Image:
        """The moving image's volume per unit volume of the fixed one, as a map in the fixed space."""
        return as_result(self._fitted.as_stored(self._fitted.jacobian()), space=self._spaces[1])

    @property
    def quality(self) -> dict[str, Any]:
        """The figures of `quality.json`, such as `similarity`, `mask_dice` and `jacobian_min`, and any `warnings`."""
        return asdict(self._fitted.quality)

    @public
    def save(self, folder: PathLike) -> Path:
        """Write the files of `bmcr register`, whose transforms `antsApplyTransforms` reads too.

        Parameters
        ----------
        folder
            It is made if need be.

        Returns
        -------
        pathlib.Path
            The folder.

        Examples
        --------
        >>> image = bmcr_app.open_results("demo").template("Phantom").image("2PE")
        >>> folder = bmcr_app.register(image, image, transform="rigid").save("registration")
        >>> sorted(path.name for path in folder.glob("*.h5"))
        ['fixed_to_moving.h5', 'moving_to_fixed.h5']
        """
        path = as_path(folder, "folder")
        check_folder(path, self._inputs)
        self._fitted.write(path)
        return path


def picture_of(given: Any, name: str, pixel_um: float | None) -> Volume:
    """A file's or an array's pixels as one grey plane."""
    if is_path(given):
        return register_inputs.read_image_file(as_path(given, name), pixel_um)
    pixels = as_array(given, name)
    is_colour = pixels.ndim == 3 and pixels.shape[2] in (3, 4)
    if not (pixels.ndim == 2 or is_colour) or pixels.dtype.kind not in "biuf" or not pixels.size:
        raise UsageError(
            f"`{name}` has the shape {pixels.shape}. A picture is an array of numbers (rows, columns). A volume needs "
            "its place: give a nibabel image, or the pair (array, affine)."
        )
    if pixel_um is None:
        raise UsageError(f"`{name}` is a picture. Give the size of its pixels in µm with `pixel_size_um`.")
    colours = np.moveaxis(pixels[..., :3], 2, 0) if is_colour else pixels[None]
    return register_inputs.picture_as_volume(colours, pixel_mm(pixel_um, "`pixel_size_um`"))


def _image(given: Any, name: str, pixel_um: float | None) -> Volume:
    if is_path(given) or not is_image(given):
        return picture_of(given, name, pixel_um)
    if pixel_um is not None:
        raise UsageError(f"`{name}` has its voxel size in its affine. Leave out `pixel_size_um`.")
    volume = GivenImage.of(given, name).volume
    return volume.with_data(volume.data.copy(order="K"))  # the result must not follow a later change of the caller's


def _mask(given: Any, name: str, pixel_um: float | None, image: Volume) -> Volume | None:
    if given is None:
        return None
    if is_path(given):
        return register_inputs.read_mask_file(as_path(given, name), pixel_um)
    if pixel_um is None and not is_image(given) and np.shape(given) == image.data.shape:
        given = (given, image.affine)
    mask = _image(given, name, pixel_um)
    if not (inside := mask.data >= 0.5).any():
        raise DataError(f"`{name}` is an empty mask: nothing in it reaches 0.5.")
    return mask.with_data(inside)


def picture_points(given: Any, name: str, pixel_um: float) -> GivenPoints:
    """A table of `column` and `row`, with its values in the mm of ITK's pictures."""
    if not isinstance(given, pd.DataFrame):
        raise UsageError(f"Points in a picture need their names: give `{name}` as a DataFrame of column and row.")
    points = GivenPoints.of(given, name, ("column", "row"))
    places = np.column_stack([points.values, np.zeros(len(points.values))])
    return replace(points, values=picture_grid(1, 1, pixel_um / 1000).to_world(places))


def _landmarks(pair: Any, pixel_um: float | None) -> Landmarks | None:
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise UsageError("`landmarks` must be a pair: the points in the fixed image, and the same in the moving one.")
    if all(map(is_path, pair)):
        return register_inputs.read_landmarks(as_path(pair[0], "landmarks"), as_path(pair[1], "landmarks"), pixel_um)
    fixed, moving = (
        picture_points(one, "landmarks", pixel_um) if pixel_um else GivenPoints.of(one, "landmarks") for one in pair
    )
    names, theirs = ([name.casefold() for name in one.text("name") or ()] for one in (fixed, moving))
    if not (names and theirs):
        return Landmarks(fixed.values, moving.values)
    if sorted(names) != sorted(set(theirs)) or len(names) != len(theirs):
        raise DataError("The two tables of `landmarks` must hold the same names, each once.")
    return Landmarks(fixed.values, moving.values[[theirs.index(name) for name in names]])


def _is_plane(given: Any, volume: Volume) -> bool:
    if is_path(given):
        return register_inputs.is_picture_plane(as_path(given, "image"), volume)
    if not is_image(given):
        return True
    return len(as_nibabel(given, "image").shape) == 2 and bool(np.allclose(volume.affine[2, :2], 0))


@public
def register(
    fixed: ImageOrPicture,
    moving: ImageOrPicture,
    *,
    transform: Literal["rigid", "affine", "deformable"] = "deformable",
    engine: Literal["fast", "ants"] = "fast",
    metric: Literal["cc", "mi"] = "cc",
    smoothness: float = 1.0,
    pixel_size_um: float | None = None,
    fixed_mask: ImageOrPicture | None = None,
    moving_mask: ImageOrPicture | None = None,
    channels: Sequence[tuple[ImageOrPicture, ImageOrPicture]] = (),
    landmarks: tuple[PointsLike, PointsLike] | None = None,
    random_seed: int = 0,
    device: str = "auto",
) -> Registration:
    """Align the moving image to the fixed one, as `bmcr register` does. Nothing is written until you save the result.

    A doubtful fit gives a `DataWarning`.

    Parameters
    ----------
    fixed, moving : nibabel image, path, pair (array, affine), or array of shape (rows, columns)
        Two volumes, or two pictures. The fixed image comes first, as in ANTs.
    transform
        The last stage: `rigid`, `affine` or `deformable`.
    engine
        `fast` is bmcr-app's own, in PyTorch. `ants` is affine registration and SyN with mutual information.
    metric
        For the fast engine's deformable stage: local cross-correlation (`cc`) or mutual information (`mi`).
    smoothness
        Scales the smoothing of the deformation: 2 is stiff, and 0.7 supple.
    pixel_size_um
        The size of a pixel in µm, for pictures only.
    fixed_mask
        The brain in the fixed image. Give it if either image shows a whole head.
    moving_mask
        0 where the moving image must be left out, as where it is damaged.
    channels
        Further pairs of a fixed and a moving image to match, such as masks of the cortex.
    landmarks
        Matching points in the fixed and in the moving image: two arrays of shape (n, 3) or tables of `x`, `y` and `z`
        in RAS mm, or for pictures two tables of `column` and `row`. Tables that both have a `name` are paired by it.
    random_seed
        The same seed gives the same result.
    device
        `auto`, `cpu` or `cuda`.

    Returns
    -------
    Registration

    References
    ----------
    Avants et al. (2008), Medical Image Analysis 12: 26–41.

    Examples
    --------
    >>> fixed = bmcr_app.open_results("demo").template("Phantom").image("2PE")
    >>> shift = nibabel.affines.from_matvec(np.eye(3), [0.3, 0, 0])
    >>> moving = nibabel.Nifti1Image(fixed.get_fdata(), shift @ fixed.affine)
    >>> registration = bmcr_app.register(fixed, moving, transform="rigid")
    >>> bool(np.allclose(bmcr_app.apply_transform([0.3, 0, 0], registration), 0, atol=0.02))
    True
    """
    check_choice(device, "device", DEVICES)
    try:
        settings = RegistrationSettings(engine, transform, metric, smoothness=as_number(smoothness, "smoothness"))
    except ValueError as error:
        raise UsageError(f"{error}.") from None
    channels = list(channels)
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in channels):
        raise UsageError("`channels` must be a list of pairs, such as [(fixed_cortex, moving_cortex)].")
    size = None if pixel_size_um is None else as_number(pixel_size_um, "pixel_size_um")
    target, source = _image(fixed, "fixed", size), _image(moving, "moving", size)
    fitted = fit_images(
        target,
        source,
        settings,
        (fixed if is_path(fixed) else "`fixed`", moving if is_path(moving) else "`moving`"),
        planar=_is_plane(fixed, target) and _is_plane(moving, source),
        seed=as_seed(random_seed),
        device=device,
        fixed_mask=_mask(fixed_mask, "fixed_mask", size, target),
        moving_valid=_mask(moving_mask, "moving_mask", size, source),
        channels=[Channel(_image(one, "channels", size), _image(other, "channels", size)) for one, other in channels],
        landmarks=_landmarks(landmarks, size),
    )
    WARNING.warn_all(fitted.quality.warnings)
    inputs = (fixed, moving, fixed_mask, moving_mask, *(one for pair in channels for one in pair))
    files = [file.resolve() for file in map(file_of, inputs) if file]
    return Registration(fitted, size, (space_of(moving), space_of(fixed)), files)
