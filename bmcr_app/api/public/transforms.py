"""Take a caller's image or points through a registration, through transform files, or between linked templates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bmcr_app.api import transform_chains
from bmcr_app.api.public.given import (
    FLAT,
    GivenImage,
    GivenPoints,
    ImageLike,
    PointsLike,
    check_space,
    check_subject,
    grid_of,
    is_image,
    notes_of,
    space_of,
)
from bmcr_app.api.public.manners import WARNING, PathLike, as_path, is_path, public
from bmcr_app.api.public.moving import move_image, move_points
from bmcr_app.api.public.registration import Registration, picture_of, picture_points
from bmcr_app.api.public.templates import TemplateSpace, library_for
from bmcr_app.api.transform_chains import TransformFile
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids.names import parse_name
from bmcr_app.spaces.routes import route
from bmcr_app.spaces.transforms import TransformPair

_Ends = tuple[str | None, str | None]


def reference_grid(reference: Any) -> Grid | None:
    if isinstance(reference, TemplateSpace):
        return Grid(reference.shape, reference.affine)
    return None if reference is None else grid_of(reference, "reference")


def _through(data: Any, pair: TransformPair, start: Grid | None, end: Grid, ends: _Ends, how: dict[str, Any]) -> Any:
    check_space(data, ends[0], "data")
    if not is_image(data):
        return move_points(GivenPoints.of(data, "data"), pair.fixed_to_moving, start, ends[1])
    return move_image(GivenImage.of(data, "data", components=True), end, pair.moving_to_fixed, space=ends[1], **how)


def _picture_through(data: Any, pair: TransformPair, start: Grid, end: Grid, pixel_um: float, how: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        points = picture_points(data, "data", pixel_um)
        moved = move_points(replace(points, frame=None), pair.fixed_to_moving, start, None)
        return points.as_frame(end.to_index(moved)[:, :2], None)
    if not is_path(data) and np.shape(data)[:2] != start.shape[1::-1]:
        raise DataError(
            f"`data` has the shape {np.shape(data)}, but the picture that was registered has {start.shape[1::-1]}. "
            "Give a picture of that size, or points as a DataFrame of column and row."
        )
    # Colours are kept, and ids must not pass through single precision.
    pixels = picture_of(data, "data", pixel_um).data[..., 0].T if is_path(data) else np.asarray(data)
    image = GivenImage.of((np.swapaxes(pixels, 0, 1)[:, :, None], start.affine), "data", components=True)
    result = np.asarray(move_image(image, end, pair.moving_to_fixed, space=None, **how | {"directions": False}).dataobj)
    return np.swapaxes(result[:, :, 0], 0, 1)


def _through_registration(data: Any, registration: Registration, inverse: bool, grid: Grid | None, how: Any) -> Any:
    fitted, ends = registration._fitted, registration._spaces
    pair, start, end = fitted.pair, fitted.moving.grid, fitted.fixed.grid
    if inverse:
        pair, start, end, ends = pair.inverse(), end, start, ends[::-1]
    if registration._pixel_um:
        return _picture_through(data, pair, start, grid or end, registration._pixel_um, how)
    if isinstance(data, np.ndarray) and data.shape[:3] == start.shape:
        data = (data, start.affine)
    return _through(data, pair, start, grid or end, (ends[0], ends[1]), how)


def _files(given: Any, name: str) -> list[TransformFile]:
    files = [given] if is_path(given) else given
    if not isinstance(files, list | tuple) or not files or not all(map(is_path, files)):
        raise UsageError(f"`{name}` is a {type(given).__name__}. Give a Registration, a file or a list of files.")
    return [TransformFile.parse(as_path(file, name)) for file in files]


def _named_ends(chain: Sequence[TransformFile]) -> _Ends:
    """The spaces from which and to which a chain takes images, where the names of its files tell."""

    def ends(file: TransformFile) -> _Ends:
        entities = parse_name(file.path.name)[0]
        start, end = entities.get("from") or None, entities.get("to", entities.get("tpl")) or None
        return (end, start) if file.inverted else (start, end)

    return ends(chain[-1])[0], ends(chain[0])[1]


def _through_files(data: Any, transform: Any, inverse: Any, grid: Grid | None, how: dict[str, Any]) -> Any:
    chain = _files(transform, "transform")
    WARNING.warn_all(transform_chains.doubts_about(chain))
    undoing = [] if isinstance(inverse, bool) else _files(inverse, "inverse")
    if inverse is True:
        chain, undoing = (transform_chains.inverse_chain(chain) if is_image(data) else []), chain
    start, end = _named_ends(undoing)[::-1] if inverse is True else _named_ends(chain)
    check_space(data, start, "data")
    check_subject(data, notes_of((undoing[0] if inverse is True else chain[-1]).path).get("subject"), "data")
    if is_image(data):
        forward = transform_chains.read_chain(chain)
        grid = grid or transform_chains.stored_grid(chain, forward)
        return move_image(GivenImage.of(data, "data", components=True), grid, forward, space=end, **how)
    points = GivenPoints.of(data, "data")
    if inverse is True:  # points go back by the very files that take images there
        return move_points(points, transform_chains.read_chain(undoing), None, end)
    backward, doubts = transform_chains.point_transform(chain, undoing, points.values[points.known])
    WARNING.warn_all(doubts)
    return move_points(points, backward, None, end)


@public
def apply_transform(
    data: ImageLike | PointsLike,
    transform: Registration | PathLike | Sequence[PathLike] | None = None,
    *,
    source: str | TemplateSpace | None = None,
    target: str | TemplateSpace | None = None,
    inverse: bool | PathLike | Sequence[PathLike] = False,
    reference: ImageLike | TemplateSpace | None = None,
    labels: bool | None = None,
    directions: bool | None = None,
    templates_dir: PathLike | None = None,
) -> Any:
    """Take an image or points to another space, as `bmcr transform` does.

    Always name the transform in the direction of travel. Points and images then go the same way: unlike
    `antsApplyTransformsToPoints`, this finds the inverse that points need by itself, and takes RAS coordinates.

    Parameters
    ----------
    data : nibabel image, pair (array, affine), array of shape (n, 3) or (3,), table of x, y and z, or path
        Coordinates are RAS mm. For registered pictures, an array (rows, columns) or a table of `column` and `row`.
    transform
        A `Registration`, which goes from its moving to its fixed space. Or an ANTs or ITK file, such as
        `from-2PE_to-MBMv3_mode-image_xfm.h5`; or a list of them, in the order of `antsApplyTransforms`.
    source, target
        In place of `transform`: the template in which `data` lies, and a linked one to take it to.
    inverse
        True goes the other way. Or the files that undo `transform`, which points need if the names do not tell them.
    reference
        An image or a template on the grid that is wanted. By default that of the transform or of `target`.
    labels
        True keeps region ids, by nearest-neighbour interpolation. False averages over the new voxels and interpolates
        linearly. By default, images that are named or marked as labels or masks keep their ids.
    directions
        True if the image holds RAS vectors, which are then turned too. Our own files of `axon_orientation`, `v1` and
        `peaks` always are. Any other image of three volumes gives a warning, unless you say True or False.
    templates_dir
        A folder of `tpl-*` folders, in which the names in `source` and `target` are looked up first.

    Returns
    -------
    nibabel.Nifti1Image, array or pandas.DataFrame
        As was given. A table keeps its other columns. An image has 0 where it had NaN, and beyond its own extent.

    Examples
    --------
    >>> subject = bmcr_app.open_results("demo").subject("02")
    >>> file = "demo/sub-02/xfm/sub-02_sample-brain_from-2PE_to-Phantom_mode-image_xfm.h5"
    >>> bmcr_app.apply_transform(subject.image("density"), file).shape == subject.image("density", "Phantom").shape
    True
    >>> bmcr_app.apply_transform(subject.cells(), file).attrs["space"]
    'Phantom'
    """
    how, grid = {"labels": labels, "directions": directions}, reference_grid(reference)
    inverse = bool(inverse) if isinstance(inverse, np.bool_ | int | None) else inverse
    if transform is not None and (source or target):
        raise UsageError("Give either `transform`, or `source` and `target`.")
    if transform is not None and not isinstance(transform, Registration):
        return _through_files(data, transform, inverse, grid, how)
    if not isinstance(inverse, bool):
        raise UsageError("Files in `inverse` go with files in `transform`. Give True or False.")
    if transform is not None:
        return _through_registration(data, transform, inverse, grid, how)
    if not (target and (source := source or (None if inverse else space_of(data)))):
        raise UsageError("Give either `transform`, or both `source` and `target`.")
    if FLAT in (source, target):
        raise UsageError("For a flatmap, use to_flatmap or from_flatmap.")
    library = library_for(templates_dir, source, target, data=data)
    start, end = (library.get(str(space)) for space in ((target, source) if inverse else (source, target)))
    pair = route(library, start.name, end.name)
    return _through(data, pair, start.grid, grid or end.grid, (start.name, end.name), how)
