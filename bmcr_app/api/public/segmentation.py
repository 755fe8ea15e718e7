"""Tracer and cell bodies in a caller's own images."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bmcr_app.api.detect import cell_table
from bmcr_app.api.networks import choose_model
from bmcr_app.api.public.given import as_nibabel, as_result, origin_of, with_notes
from bmcr_app.api.public.given_sections import source_of
from bmcr_app.api.public.manners import DEVICES, WARNING, PathLike, as_number, as_path, check_choice, public
from bmcr_app.api.public.sections import SectionArray
from bmcr_app.api.segment import masks_of
from bmcr_app.core.device import resolve_device
from bmcr_app.core.volume import Volume
from bmcr_app.nets.settings import Task

if TYPE_CHECKING:
    from bmcr_app.nets.model import Model

SectionsLike: TypeAlias = PathLike | ArrayLike | SectionArray | nib.spatialimages.SpatialImage


def _model(pixel_mm: tuple[float, float], task: Task, model: PathLike | None, threshold: float | None) -> Model | None:
    file = None if model is None else str(as_path(model, "model"))
    probability = None if threshold is None else as_number(threshold, "threshold", above=0, below=1)
    return choose_model(pixel_mm, task, file, probability, WARNING)


@public
def segment_tracer(
    image: SectionsLike,
    pixel_size_um: float | tuple[float, float] | None = None,
    background: SectionsLike | None = None,
    *,
    model: PathLike | None = None,
    threshold: float | None = None,
    channel: int | None = None,
    background_channel: int | None = None,
    overrule_header: bool = False,
    device: str = "auto",
) -> NDArray[np.bool_] | Any:
    """Mark the pixels that hold anterograde tracer, with a U-Net, as `bmcr segment` does.

    The levels of the tissue are estimated from what you give. A run calibrates on the whole brain, subtracts
    bleed-through and applies your corrections, so its mask, `subject.sections("mask")`, differs somewhat.

    Parameters
    ----------
    image : array of shape (rows, columns) or (sections, rows, columns), nibabel image, or path
        The tracer channel, bright on dark, in any unit. An array of shape (rows, columns, 3) is a colour picture. In a
        nibabel image, the sections lie across the axis with the longest voxels.
    pixel_size_um
        A pixel's width in µm, or its height and width. An array needs it; other images state their own.
    background
        The same sections in a channel without tracer, which helps to tell autofluorescence from tracer.
    model
        A file from `bmcr train`, or `classical` for hysteresis thresholding. By default the bundled weights.
    threshold
        A probability between 0 and 1, in place of the model's. A higher one finds less.
    channel, background_channel
        Which channel of `image` holds the tracer, and which the background, counted from 1. With `channel`, an array of
        three axes is taken for (channels, rows, columns).
    overrule_header
        Use `pixel_size_um` although the image states another size.
    device
        `auto`, `cpu` or `cuda`.

    Returns
    -------
    array of bool
        True on tracer, with the shape of one channel. For a nibabel image or a NIfTI file, a nibabel image.

    References
    ----------
    Skibbe et al. (2019), MarmoNet: a pipeline for automated projection mapping of the common marmoset brain.

    Examples
    --------
    >>> section = np.random.default_rng(0).poisson(200, (128, 128))
    >>> section[60:62, 10:120] += 1500
    >>> mask = bmcr_app.segment_tracer(section, pixel_size_um=1.4)
    >>> bool(mask[60, 64]), bool(mask[20, 64])
    (True, False)
    """
    check_choice(device, "device", DEVICES)
    source, given, pixel_mm = source_of(
        image, pixel_size_um, background, channel, background_channel, overrule=overrule_header, finds_cells=False
    )
    network, masks = _model(pixel_mm, "tracer", model, threshold), np.zeros(source.image.size, bool)
    for section, mask in enumerate(masks_of(source, network, pixel_mm, resolve_device(device))):
        masks[section] = mask
    if not (given.axes and given.grid):
        return masks if given.is_stack else masks[0]
    order = np.argsort(given.axes)
    voxels = masks.transpose(order).view(np.uint8).reshape(as_nibabel(image, "image").shape)
    return with_notes(as_result(Volume(voxels, given.grid.affine[:, [*order, 3]]), labels=True), origin_of(image))


@public
def detect_cells(
    image: SectionsLike,
    pixel_size_um: float | tuple[float, float] | None = None,
    *,
    task: Literal["cells", "retrograde"] = "cells",
    model: PathLike | None = None,
    threshold: float | None = None,
    channel: int | None = None,
    overrule_header: bool = False,
    device: str = "auto",
) -> pd.DataFrame:
    """Find labelled cell bodies, with a U-Net, as `bmcr detect` does.

    Each section is searched by itself, so a cell that shows in two planes is listed twice. A run merges such cells.

    Parameters
    ----------
    image, pixel_size_um
        As for `segment_tracer`. The cells are bright on dark.
    task
        Which bundled weights: `cells` for two-photon sections, or `retrograde` for fluorescence in mounted sections.
    model
        A file from `bmcr train`, or `classical` for the Hessian filter.
    threshold, channel, overrule_header, device
        As for `segment_tracer`.

    Returns
    -------
    pandas.DataFrame
        A row for each cell. `column` and `row` are in pixels, with the centre of the first at 0, so the cell lies at
        `image[round(row), round(column)]`. `score` is the network's probability, or the height of the spot for the
        classical method. A stack adds `section`, counted from 0. A `SectionArray` or a nibabel image adds `x`, `y` and
        `z` in RAS mm.

    References
    ----------
    Skibbe et al. (2019), MarmoNet: a pipeline for automated projection mapping of the common marmoset brain.

    Examples
    --------
    >>> rows, columns = np.indices((96, 128))
    >>> light = 100 + 2000 * np.exp(-((rows - 30) ** 2 + (columns - 80) ** 2) / 12)
    >>> cells = bmcr_app.detect_cells(np.random.default_rng(0).poisson(light), pixel_size_um=2)
    >>> cells[["row", "column"]].round().to_numpy().tolist()
    [[30.0, 80.0]]
    """
    check_choice(device, "device", DEVICES)
    check_choice(task, "task", ("cells", "retrograde"))
    source, given, pixel_mm = source_of(
        image, pixel_size_um, None, channel, None, overrule=overrule_header, finds_cells=True
    )
    header, rows = cell_table(source, _model(pixel_mm, task, model, threshold), pixel_mm, resolve_device(device))
    cells = pd.DataFrame(np.reshape(np.array(rows, float), (-1, len(header))), columns=list(header))
    sections = cells["section"].astype(int) if "section" in cells else np.zeros(len(cells), int)
    if given.is_stack:
        cells["section"] = sections
    if given.grid:
        cells[["x", "y", "z"]] = given.grid.to_world(np.column_stack([sections, cells["row"], cells["column"]]))
        with_notes(cells, image._notes if isinstance(image, SectionArray) else origin_of(image))
    return cells
