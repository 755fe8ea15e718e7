"""A caller's image or points to a flatmap stack, and back."""

from __future__ import annotations

from typing import Any

import pandas as pd

from bmcr_app.api import transform_flatmap
from bmcr_app.api.public.given import (
    FLAT,
    FOLDERS,
    GivenImage,
    GivenPoints,
    ImageLike,
    PointsLike,
    as_result,
    check_space,
    is_image,
    notes_of,
    with_notes,
)
from bmcr_app.api.public.manners import WARNING, PathLike, check_choice, public
from bmcr_app.api.public.templates import TemplateSpace, template_for
from bmcr_app.api.public.transforms import reference_grid
from bmcr_app.api.transform import hemisphere_of
from bmcr_app.api.transform_files import holds_vectors
from bmcr_app.api.transform_flatmap import HEMISPHERE_COLUMN, find_flatmap_route
from bmcr_app.core.errors import DataError, UsageError

_HEMISPHERES = (None, "L", "R")
_ONE_HEMISPHERE = "A stack holds one hemisphere. Give --hemi L or --hemi R."


@public
def to_flatmap(
    data: ImageLike | PointsLike,
    space: str | TemplateSpace | None = None,
    hemi: str | None = None,
    *,
    labels: bool | None = None,
    flatmap: str | None = None,
    templates_dir: PathLike | None = None,
) -> Any:
    """Project an image or points from a template to its flatmap, as `bmcr transform --to flatmap` does.

    In a stack, x and y are mm on the flatmap, and z is depth: **0 at the white matter and 1 at the pia**. The column
    `depth_from_pia_normalised` of cells and profiles runs the other way. A run samples its own stacks, such as
    `subject.image("tracer_density_flatmap", hemi="L")`, straight from the brain's own space, so those are sharper.

    Parameters
    ----------
    data : nibabel image, pair (array, affine), array of shape (n, 3) or (3,), table of x, y and z, or path
        It must lie in the template. `SubjectResults.to_space` takes a subject's own there.
    space
        The template. By default the one that `data` is known to lie in, or the only one that is installed.
    hemi
        `L` or `R`. An image needs it. Points are by default sought in both.
    labels
        As for `apply_transform`.
    flatmap
        The name of a further flatmap of the template.
    templates_dir
        A folder of `tpl-*` folders, in which the name in `space` is looked up first.

    Returns
    -------
    nibabel.Nifti1Image or pandas.DataFrame
        For an image, a stack indexed (flat x, flat y, depth). For points, a table in which `x`, `y` and `z` are those
        of the stack, with the new column `flat_hemisphere`. Points outside the cortex have NaN.

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.

    Examples
    --------
    >>> results = bmcr_app.open_results("demo")
    >>> density = results.subject("02").image("density", space="Phantom")
    >>> stack = bmcr_app.to_flatmap(density, results.template("Phantom"), hemi="R")
    >>> stack.get_fdata().mean(axis=2).ndim  # the mean over depth
    2
    """
    check_choice(hemi, "hemi", _HEMISPHERES)
    library, template = template_for(data, "data", space, templates_dir)
    if is_image(data) and not hemi:
        raise UsageError(_ONE_HEMISPHERE)
    route = find_flatmap_route(library, template.name, hemi, flatmap, None, WARNING)
    origin = {"template": template.name, FOLDERS: notes_of(data).get(FOLDERS)}
    if not is_image(data):
        points = GivenPoints.of(data, "data")
        flat, sides, notes = transform_flatmap.points_to_flat(points.values, points.source, route)
        WARNING.warn_all(notes)
        frame = points.as_frame(flat, FLAT)
        frame[HEMISPHERE_COLUMN] = pd.Series(sides, frame.index, dtype=str).mask(sides == "")
        return with_notes(frame, origin)
    image = GivenImage.of(data, "data", components=True)
    if holds_vectors(image.source):
        raise UsageError(f"{image.source} holds directions, which a flatmap cannot. Project a scalar map.")
    labels = image.holds_labels(labels)
    volume, notes = transform_flatmap.image_to_stack(image.volume, image.source, route, labels=labels)
    WARNING.warn_all(notes)
    return with_notes(as_result(volume, labels=labels, space=FLAT), {"hemi": hemi, **origin})


@public
def from_flatmap(
    data: ImageLike | PointsLike,
    space: str | TemplateSpace | None = None,
    hemi: str | None = None,
    *,
    reference: ImageLike | None = None,
    labels: bool | None = None,
    flatmap: str | None = None,
    templates_dir: PathLike | None = None,
) -> Any:
    """Take a stack or points from a flatmap back to the template, as `bmcr transform --from flatmap` does.

    Parameters
    ----------
    data
        A stack or points, as `to_flatmap` gives them. A stack of one layer fills the whole depth of the cortex.
    space
        The template. By default the one that `data` is known to come from, or the only one that is installed.
    hemi
        `L` or `R`, unless the stack or the table's `flat_hemisphere` tells it.
    reference
        An image on the grid that is wanted. By default the template's.
    labels, flatmap, templates_dir
        As for `to_flatmap`.

    Returns
    -------
    nibabel.Nifti1Image, array or pandas.DataFrame
        As was given, in the template's RAS mm.

    Examples
    --------
    >>> template = bmcr_app.open_results("demo").template("Phantom")
    >>> bmcr_app.from_flatmap(template.atlas("Areas", hemi="L"), template).shape == template.shape
    True
    """
    check_choice(hemi, "hemi", _HEMISPHERES)
    check_space(data, FLAT, "data")
    library, template = template_for(data, "data", space, templates_dir, is_flat=True)
    if is_image(data):
        stack = GivenImage.of(data, "data", components=True)
        if (noted := getattr(data, "extra", {}).get("hemi")) and hemi not in (None, noted):
            raise UsageError(f"`data` is a stack of hemisphere {noted}, but `hemi` is {hemi}.")
        if not (hemi := hemisphere_of(stack.source, hemi or noted)):
            raise UsageError(_ONE_HEMISPHERE)
    route = find_flatmap_route(library, template.name, hemi, flatmap, reference_grid(reference), WARNING)
    if is_image(data):
        labels = stack.holds_labels(labels)
        volume, _ = transform_flatmap.stack_to_image(stack.volume, stack.source, route, labels=labels)
        return as_result(volume, labels=labels, space=template.name)
    points = GivenPoints.of(data, "data")
    sides, wrong = transform_flatmap.sides_of(points.values, points.text(HEMISPHERE_COLUMN), points.source, route)
    if len(wrong):
        raise DataError(
            f"{points.source} has a point whose {HEMISPHERE_COLUMN} is {str(sides[wrong[0]])!r}. "
            f"Write {' or '.join(route.sides)}, or check `hemi`."
        )
    moved, notes = transform_flatmap.points_from_flat(points.values, sides, points.source, route)
    WARNING.warn_all(notes)
    return points.like_given(moved, template.name)
