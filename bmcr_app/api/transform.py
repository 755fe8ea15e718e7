"""Take an image, a table of points or streamlines to another space, or to and from a flatmap."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bmcr_app.api import transform_chains, transform_files
from bmcr_app.api.checks import refuse_overwriting
from bmcr_app.api.transform_chains import TransformFile
from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.images import nifti
from bmcr_app.spaces.apply_transform import transform_streamlines
from bmcr_app.spaces.routes import route
from bmcr_app.spaces.templates import TemplateLibrary

FLATMAP = "flatmap"
"""Stands in for a template's name."""


def transform_file(
    source: Path,
    output: Path,
    via: Path | list[Path | str] | tuple[str, str],
    *,
    inverse: Sequence[Path | str] = (),
    reference: Path | None = None,
    labels: bool = False,
    directions: bool = False,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Write a file in another space.

    Parameters
    ----------
    source, output
        Both images, both tables with x, y and z in RAS mm, or both `.tck`. An image is read from NIfTI, NRRD or
        MetaImage, and written as NIfTI.
    via
        The image transform in the direction of travel; or a list of them, in the order of `antsApplyTransforms` and
        with `[FILE,1]` for an inverse; or a tuple of the names of two templates, which must be linked.
    inverse
        The chain that undoes `via`, which points and streamlines need. By default matrices are inverted, and the
        other files' partners are found by their names.
    reference
        An image on the grid that is wanted. By default that of the transform, or of the second template.
    labels
        The image holds region ids, which are never interpolated.
    directions
        The image holds RAS vectors, which are turned too.
    templates_dir, feedback
        Where templates are looked up first, and whom to warn.
    """
    named = [] if isinstance(via, tuple) else via if isinstance(via, list) else [via]
    chain, undoing = ([TransformFile.parse(file) for file in files] for files in (named, inverse))
    refuse_overwriting(output, source, reference, *(file.path for file in (*chain, *undoing)))
    kind = transform_files.kind_of(source, output)
    grid = nifti.read_grid(reference) if reference else None
    if not isinstance(via, tuple):
        feedback.warn_all(transform_chains.doubts_about(chain))
        if kind == "image":
            transform = transform_chains.read_chain(chain)
            grid = grid or transform_chains.stored_grid(chain, transform)
        else:
            points = transform_files.some_points(source) if undoing else np.zeros((0, 3))
            transform, doubts = transform_chains.point_transform(chain, undoing, points)
            feedback.warn_all(doubts)
    else:
        library = TemplateLibrary.of(templates_dir)
        pair = route(library, *via)
        transform = pair.moving_to_fixed if kind == "image" else pair.fixed_to_moving
        grid = grid or library.get(via[1]).grid

    if kind == "image" and grid:
        notes = transform_files.transform_image(source, output, grid, transform, labels=labels, directions=directions)
        feedback.warn_all(notes)
    elif kind == "streamlines":
        transform_streamlines(source, output, transform)
    else:
        feedback.warn_all(transform_files.transform_table(source, output, transform))


def hemisphere_of(stack: Path, given: str | None) -> str | None:
    named = parse_name(stack.name)[0].get("hemi")
    if named not in ("L", "R"):
        return given
    if given not in (None, named):
        raise UsageError(f"{stack.name} is named for hemisphere {named}, but --hemi is {given}. Correct one of them.")
    return named


def flatmap_file(
    source: Path,
    output: Path,
    via: tuple[str, str],
    *,
    hemi: str | None = None,
    flatmap: str | None = None,
    reference: Path | None = None,
    labels: bool = False,
    directions: bool = False,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Project an image or a table of points to a flatmap stack, or back.

    Parameters
    ----------
    source, output, reference, labels, directions, templates_dir, feedback
        As for `transform_file`.
    via
        The two spaces, of which one is `flatmap` and the other a template.
    hemi
        `L` or `R`. An image needs it, unless the stack's name tells it.
    flatmap
        The name of a further flat map of the template.
    """
    from bmcr_app.api import transform_flatmap  # slow to import, and of no use between templates

    refuse_overwriting(output, source, reference)
    inward = via[1] == FLATMAP
    if via[0] == via[1]:
        raise UsageError("--from and --to are both flatmap. One of them must name a template.")
    if inward and reference:
        raise UsageError("A stack has its own grid: leave out --reference. `bmcr template flatmap --size` sets it.")
    kind = transform_files.kind_of(source, output)
    if kind == "streamlines" or directions:
        raise UsageError("A flatmap holds neither streamlines nor directions. Transform a density or a scalar map.")
    hemi = hemisphere_of(output if inward else source, hemi)
    if kind == "image" and not hemi:
        raise UsageError("A stack holds one hemisphere. Give --hemi L or --hemi R.")

    library = TemplateLibrary.of(templates_dir)
    space = via[0] if inward else via[1]
    grid = nifti.read_grid(reference) if reference else None
    way = transform_flatmap.find_flatmap_route(library, space, hemi, flatmap, grid, feedback)
    if kind == "image":
        project_image = transform_flatmap.image_to_stack if inward else transform_flatmap.stack_to_image
        labels, notes = transform_files.settle_labels(source, labels)
        result, doubts = project_image(nifti.read_volume(source, components=True), source, way, labels=labels)
        nifti.write_volume(output, result)
        feedback.warn_all(notes + doubts)
    else:
        project_table = transform_flatmap.table_to_flat if inward else transform_flatmap.table_from_flat
        feedback.warn_all(project_table(source, output, way))
