"""Labelled images as training holds them: at the network's pixel size, and cut into windows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.nets.levels import Levels
from bmcr_app.nets.model import Model
from bmcr_app.nets.tiling import Axis, axes_of, read_window

BACKGROUND, TRACER, ARTEFACT = 1, 2, 3
WINDOW_PX = 512


@dataclass(frozen=True, eq=False)
class Example:
    """`image` is float32 (channel, row, column), from plane `plane` of the image called `name`.

    For tracer, `labels` is a map of classes and `levels` is given. For cells, it is their centres (n, 2).
    """

    name: str
    image: Array
    labels: Array
    pixel_mm: tuple[float, float]
    levels: Levels | None = None
    plane: int = 0

    @property
    def of_cells(self) -> bool:
        return self.levels is None

    @cached_property
    def positives(self) -> Array:
        """Positions of cells, or of tracer pixels."""
        return self.labels if self.of_cells else np.argwhere(self.labels == TRACER).astype(np.int16)

    @cached_property
    def negatives(self) -> Array | None:
        """A sample of the pixels labelled as not tracer, where labels are too sparse to be met by chance."""
        if self.of_cells or np.count_nonzero(self.labels) > 0.5 * self.labels.size:
            return None
        places = np.argwhere((self.labels == BACKGROUND) | (self.labels == ARTEFACT))
        return places[:: len(places) // 2000 + 1].copy() if len(places) else None

    def crop(self, rows: slice, columns: slice) -> Example:
        image = self.image[:, rows, columns].copy()
        if not self.of_cells:
            return replace(self, image=image, labels=self.labels[rows, columns].copy())
        centres = self.labels - (rows.start, columns.start)
        inside = ((centres >= -0.5) & (centres < np.array(image.shape[1:]) - 0.5)).all(axis=1)
        return replace(self, image=image, labels=centres[inside])


def _windows(axes: tuple[Axis, Axis]) -> Iterator[tuple[range, range]]:
    runs = []
    for axis in axes:
        size = max(1, round(axis.size / axis.ratio))
        cuts = np.linspace(0, size, -(-size // WINDOW_PX) + 1).astype(int)
        runs.append([range(*ends) for ends in itertools.pairwise(cuts)])
    return itertools.product(runs[0], runs[1])


def make_examples(
    model: Model,
    name: str,
    channels: Sequence[Array],
    labels: Array,
    pixel_mm: tuple[float, float],
    *,
    plane: int = 0,
    levels: Levels | None = None,
) -> list[Example]:
    """Resample one labelled plane to the network's pixel size, and cut it into windows for training.

    Parameters
    ----------
    model : Model
    name : str
        The image's name. All windows of an image stay together when the examples are split.
    channels : sequence of ndarray, shape (rows, columns)
        For tracer, that channel and any background channel. For cells, the colours.
    labels : ndarray
        For tracer, a map of shape (rows, columns) with 1 for background, 2 for tracer and 3 for artefacts. For cells,
        their rows and columns, with shape (n, 2).
    pixel_mm : (float, float)
        A pixel's height and width.
    plane : int
        The plane's index in its image.
    levels : Levels, optional
        The brightness of unlabelled tissue. By default it is estimated from this plane.

    Returns
    -------
    list of Example
        For tracer, windows without any labelled pixel are left out.
    """
    working = model.working_pixel_mm(pixel_mm)
    axes = axes_of(channels[0].shape, pixel_mm, working, (0, 0))
    levels = None if model.finds_cells else model.levels_for(levels, *channels)
    darks = levels.darks if levels else itertools.repeat(0.0)
    examples = []
    for window in _windows(axes):
        if model.finds_cells:
            places = np.column_stack([axes[i].to_network(labels[:, i]) - window[i].start for i in range(2)])
            own = places[((places >= -0.5) & (places < [len(run) - 0.5 for run in window])).all(axis=1)]
        else:
            nearest = (
                np.rint(a.to_image(np.asarray(w))).clip(0, a.size - 1) for a, w in zip(axes, window, strict=True)
            )
            own = labels[np.ix_(*(indices.astype(int) for indices in nearest))]
            own = np.where(np.isin(own, (BACKGROUND, TRACER, ARTEFACT)), own, 0).astype(np.uint8)
            if not own.any():
                continue
        image = np.stack([read_window(one, axes, window, dark) for one, dark in zip(channels, darks, strict=False)])
        examples.append(Example(name, image, own, working, levels.above_dark() if levels else None, plane))
    return examples


def split_examples(examples: Sequence[Example], share: float, seed: int) -> tuple[list[Example], list[Example], str]:
    """Training and validation examples, each with something to find, and the unit that was kept whole.

    That is the image. Where only one image has positive labels it is the plane, and failing that a region.
    """
    if sum(len(example.positives) > 0 for example in examples) == 1:
        examples = [half for example in examples for half in _halves(example)]
    rng = np.random.default_rng(seed)
    units: dict[str, list[object]] = {
        "image": [example.name for example in examples],
        "plane": [(example.name, example.plane) for example in examples],
        "region": list(range(len(examples))),
    }
    for unit, keys in units.items():
        full = list(dict.fromkeys(key for key, one in zip(keys, examples, strict=True) if len(one.positives)))
        if len(full) < 2:
            continue
        empty = [key for key in dict.fromkeys(keys) if key not in full]
        held = {full[i] for i in rng.permutation(len(full))[: max(1, round(share * len(full)))]}
        held |= {empty[i] for i in rng.permutation(len(empty))[: round(share * len(empty))]}
        training = [one for key, one in zip(keys, examples, strict=True) if key not in held]
        return training, [one for key, one in zip(keys, examples, strict=True) if key in held], unit
    raise DataError("The labels mark too little to both learn from and validate on. Label a second image.")


def _halves(example: Example) -> list[Example]:
    """Cut where a third of the positives lie to one side."""
    if not len(example.positives):
        return [example]
    axis = int(np.ptp(example.positives, axis=0).argmax())
    cut = int(np.quantile(example.positives[:, axis], 2 / 3)) + 1
    if cut >= example.image.shape[1 + axis]:
        return [example]
    whole = slice(0, None)
    return [example.crop(*((run, whole) if axis == 0 else (whole, run))) for run in (slice(0, cut), slice(cut, None))]
