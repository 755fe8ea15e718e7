"""Tracer masks and cell positions for images of any size, in tiles that leave no seams.

A block cut from a section with a margin of `halo_mm` gives, inside that margin, what the whole section would give.
That needs the block's `origin`, the (row, column) of its first pixel in the section, and for tracer the same `levels`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.special import expit, logit

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import bounding_box
from bmcr_app.nets import normalise, obvious
from bmcr_app.nets.architectures import STRIDE
from bmcr_app.nets.levels import Levels
from bmcr_app.nets.model import FROM_DARK, FROM_ZERO, Model
from bmcr_app.nets.normalise import shrink
from bmcr_app.nets.runner import Runner
from bmcr_app.nets.settings import MARMONET_PIXEL_MM
from bmcr_app.nets.tiling import Axis, axes_of, read_window, within

NOTHING = -30.0
"""The logit of what was skipped."""

Scores = Iterable[tuple[tuple[slice, ...], Array]]
_Span = tuple[range, range]

_AFTERWARDS = 8  # how far resampling and peak finding look into the logits
_SURER = {FROM_ZERO: 2.0, FROM_DARK: 2.8}  # in logits, than the threshold; each was chosen for its shipped weights
_OUTLINE = 0.5  # in logits, to either side of the threshold
_OBVIOUS = 7.5  # the least logit of what the rules find
_SUPPORT_BLOCKS = 4  # of `STRIDE` pixels each
_FOUR_VIEWS_FROM_MM = 2 * MARMONET_PIXEL_MM  # four views of a section then cost what one does at MarmoNet's size


@dataclass(frozen=True)
class _Tile:
    """`part` is in image pixels; `window` holds it in the network's, and `busy` is the piece of it worth computing."""

    part: _Span
    window: _Span
    busy: _Span
    alive: Array
    """Which blocks of `STRIDE` pixels in `busy` count."""
    planes: Array
    """On `fed`, which is `busy` with all that the network looks at."""
    fed: _Span
    image: list[Array]
    """The channels on `seen`, which is `fed` with all that the planes and the rules look at."""
    seen: _Span


class _Tiled:
    _beyond = 0  # how much further than the tiles the last step looks

    def __init__(
        self, model: Model, *, device: str = "cpu", tile_px: int | None = None, integers: bool = False
    ) -> None:
        self.model = model
        self.runner = Runner(model.network, device, integers=integers)
        self.tile_px = tile_px or (1120 if model.architecture == "compact" else 512)
        reach = model.network.reach + normalise.REACH + _AFTERWARDS + 2 * STRIDE + self._beyond
        self.halo_mm = reach * model.pixel_range_mm[1]

    def halo_at(self, pixel_mm: tuple[float, float]) -> float:
        """The margin in mm that pixels of this size need. `halo_mm` is enough for any."""
        return self.halo_mm * max(self.model.working_pixel_mm(pixel_mm)) / self.model.pixel_range_mm[1]

    def _axes(
        self, shape: tuple[int, ...], pixel_mm: tuple[float, float], origin: tuple[int, int]
    ) -> tuple[Axis, Axis]:
        return axes_of(shape, pixel_mm, self.model.working_pixel_mm(pixel_mm), origin)

    def _tiles(
        self,
        channels: Sequence[Array],
        axes: tuple[Axis, Axis],
        alive_in: Callable[[Sequence[Array]], Array],
        planes_of: Callable[[Sequence[Array]], Array],
        darks: Iterable[float] = itertools.repeat(0.0),
        deciding: int | None = None,
        afterwards: int = _AFTERWARDS,
    ) -> Iterator[_Tile]:
        """`alive_in` sees the first `deciding` channels, or all. The others are not read where nothing is alive."""
        sources = list(zip(channels, darks, strict=False))

        def widen(box: _Span, margin: int) -> _Span:
            return axes[0].widen(box[0], margin), axes[1].widen(box[1], margin)

        for part in itertools.product(axes[0].parts(self.tile_px), axes[1].parts(self.tile_px)):
            window = widen((axes[0].covering(part[0]), axes[1].covering(part[1])), afterwards)
            outer = widen(window, self.model.network.reach + normalise.REACH)
            read = [read_window(one, axes, outer, dark) for one, dark in sources[:deciding]]
            alive = alive_in(read)[_blocks(within(window, outer))]
            if not alive.any():
                continue
            rows, columns = bounding_box(alive)
            busy = _pixels(window[0], rows), _pixels(window[1], columns)
            fed = widen(busy, self.model.network.reach)
            seen = widen(fed, normalise.REACH)
            image = [one[within(seen, outer)] for one in read]
            image += [read_window(one, axes, seen, dark) for one, dark in sources[len(read) :]]
            yield _Tile(part, window, busy, alive[rows, columns], planes_of(image)[within(fed, seen)], fed, image, seen)

    def _logits(self, tiles: Iterator[_Tile], *, thorough: bool) -> Iterator[tuple[_Tile, Array]]:
        """Each tile with the logits on its window."""
        views = 4 if thorough and self.model.architecture == "compact" else 1
        while batch := list(itertools.islice(tiles, self.runner.batch)):
            for tile, computed in zip(batch, self.runner([tile.planes for tile in batch], views), strict=True):
                logits = computed[within(tile.busy, tile.fed)]
                if not tile.alive.all():
                    logits[(tile.alive == 0).repeat(STRIDE, axis=1).repeat(STRIDE, axis=0)] = NOTHING
                if tile.busy != tile.window:
                    busy, logits = logits, np.full([len(run) for run in tile.window], NOTHING, np.float32)
                    logits[within(tile.busy, tile.window)] = busy
                yield tile, logits


def _blocks(box: tuple[slice, ...]) -> tuple[slice, ...]:
    return tuple(slice(part.start // STRIDE, part.stop // STRIDE) for part in box)


def _pixels(window: range, blocks: slice) -> range:
    return window[STRIDE * blocks.start : STRIDE * blocks.stop]


def _square(side: int) -> Array:
    return np.ones((side, side), np.uint8)


def _varies(means: Array) -> Array:
    """For the mean of each block of `STRIDE` pixels, whether anything but one flat value lies near."""
    highest = cv2.dilate(means, _square(3))
    return highest - cv2.erode(means, _square(3)) > 1e-5 * highest


def _may_hold_tracer(channel: Array, level: float) -> Array:
    """Blocks near tissue, or near anything that stands out of the dark. Agar and unimaged areas are neither."""
    coarse = shrink(channel, 4)
    rise = coarse - cv2.medianBlur(coarse, 5)
    marked = (coarse > 0.5 * level) | (rise > 7 * cv2.blur(np.abs(rise), (7, 7)) + 0.03 * level)
    lit = _varies(shrink(coarse, STRIDE // 4)) | (coarse[::2, ::2] > 3 * level)
    blocks = (shrink(marked.astype(np.float32), STRIDE // 4) > 0) & lit
    return cv2.dilate(blocks.astype(np.uint8), _square(5))


def _highest_near(values: Array, axes: tuple[Axis, Axis]) -> Iterator[tuple[slice, Array]]:
    """Bands of rows, with the highest value within `_SUPPORT_BLOCKS` blocks of each column, on the section's blocks."""
    blocks = [np.floor((axis.to_network(np.arange(axis.size)) + 0.5) / STRIDE) for axis in axes]
    (_, tops, heights), (_, lefts, widths) = (np.unique(one, return_index=True, return_counts=True) for one in blocks)
    bands = list(map(slice, tops.tolist(), (tops + heights).tolist()))
    by_column = cv2.transpose(np.stack([values[band].max(axis=0) for band in bands]))
    highest = np.stack([part.max(axis=0) for part in np.split(by_column, lefts[1:])], axis=1)
    return zip(bands, cv2.dilate(highest, _square(2 * _SUPPORT_BLOCKS + 1)).repeat(widths, axis=1), strict=True)


class NetSegmenter(_Tiled):
    """Segment tracer with a U-Net, in tiles that leave no seams.

    Doubtful pixels count only near a confident one. Faint axons are thus kept among brighter ones, while tissue that
    holds nothing but faint specks gives an empty mask.

    Parameters
    ----------
    model : Model
        A tracer model, from `load_model`.
    device : str
        A PyTorch device.
    levels : Levels, optional
        The brightness of unlabelled tissue, from `estimate_levels`. Give it whenever the images are blocks of a larger
        one. Otherwise each image is its own reference, and one from inside an injection core looks like tissue.
    tile_px : int, optional
        The side of a tile, in the network's pixels. It affects speed and memory, but not the result.

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876.
    """

    _beyond = _SUPPORT_BLOCKS * STRIDE

    def __init__(
        self, model: Model, *, device: str = "cpu", levels: Levels | None = None, tile_px: int | None = None
    ) -> None:
        super().__init__(model, device=device, tile_px=tile_px, integers=True)
        self.levels, self._surer = levels, _SURER[model.normalisation]

    def __call__(
        self, tracer: Array, background: Array | None, pixel_mm: tuple[float, float], origin: tuple[int, int] = (0, 0)
    ) -> Array:
        """Segment the tracer in one image.

        Parameters
        ----------
        tracer : ndarray, shape (rows, columns)
            The tracer channel, in any unit.
        background : ndarray, shape (rows, columns), or None
            The autofluorescence channel.
        pixel_mm : (float, float)
            A pixel's height and width.
        origin : (int, int)
            The row and column of the first pixel in its section, if the image is a block of one.

        Returns
        -------
        ndarray of bool, shape (rows, columns)
            True at tracer.
        """
        scores = self.scores(tracer, background, pixel_mm, origin)
        return self.mask_of(scores, tracer.shape, pixel_mm, origin)

    def mask_of(
        self, scores: Scores, shape: tuple[int, ...], pixel_mm: tuple[float, float], origin: tuple[int, int] = (0, 0)
    ) -> Array:
        """The tracer pixels of an image of that shape, from its `scores`."""
        mask, sure = np.zeros(shape, bool), np.zeros(shape, bool)
        lowest = float(logit(self.model.threshold))
        for box, logits in scores:
            np.greater(logits, lowest, out=mask[box])
            np.greater(logits, lowest + self._surer, out=sure[box])
        for band, supported in _highest_near(sure.view(np.uint8), self._axes(shape, pixel_mm, origin)):
            mask[band] &= supported.view(bool)
        return mask

    def logits(self, tracer: Array, background: Array | None, pixel_mm: tuple[float, float]) -> Array:
        """For each pixel, the logit of the threshold below which it is tracer."""
        logits = np.full(tracer.shape, NOTHING, np.float32)
        for box, scores in self.scores(tracer, background, pixel_mm):
            logits[box] = scores
        for band, highest in _highest_near(logits, self._axes(tracer.shape, pixel_mm, (0, 0))):
            np.minimum(logits[band], highest - self._surer, out=logits[band])
        return logits

    def scores(
        self, tracer: Array, background: Array | None, pixel_mm: tuple[float, float], origin: tuple[int, int] = (0, 0)
    ) -> Scores:
        """Boxes of the image with the network's logits. Empty regions are left out."""
        if background is not None and background.shape != tracer.shape:
            raise DataError(f"The tracer has the shape {tracer.shape}, but the background {background.shape}.")
        levels = self.model.levels_for(self.levels, tracer, background)
        if background is not None and levels.background is None:
            raise ValueError("levels that were estimated without a background channel cannot serve one")
        axes = self._axes(tracer.shape, pixel_mm, origin)
        tissue, working_mm = levels.above_dark(), max(self.model.working_pixel_mm(pixel_mm))
        tiles = self._tiles(
            [tracer] if background is None else [tracer, background],
            axes,
            lambda image: _may_hold_tracer(image[0], tissue.tracer),
            lambda image: normalise.tracer_planes(image, tissue),
            levels.darks,
            deciding=1,
            afterwards=0 if axes[0].ratio == axes[1].ratio == 1 else _AFTERWARDS,
        )
        for tile, logits in self._logits(tiles, thorough=min(pixel_mm) >= _FOUR_VIEWS_FROM_MM):
            if self.model.safeguarded and (plain := obvious.obvious_tracer(tile.image, levels, working_mm)) is not None:
                busy = logits[within(tile.busy, tile.window)]
                cv2.copyTo(cv2.max(busy, _OBVIOUS), plain[within(tile.busy, tile.seen)].view(np.uint8), busy)
            yield tuple(slice(run.start, run.stop) for run in tile.part), self._on_image(logits, tile, axes)

    def _on_image(self, logits: Array, tile: _Tile, axes: tuple[Axis, Axis]) -> Array:
        """Logits on the image's pixels.

        They fall far more steeply outside a thin axon than they rise inside it, so interpolating them would narrow it.
        The outline is therefore drawn through logits that are cut off equally on both sides of the threshold.
        """
        keeps_area = self.model.subtracts_dark and max(axis.ratio for axis in axes) > 1
        lowest = np.float32(logit(self.model.threshold))
        smooth = np.clip(logits, lowest - _OUTLINE, lowest + _OUTLINE) if keeps_area else logits
        for index, axis in enumerate(axes):
            smooth = axis.write(smooth, index, tile.window[index], tile.part[index])
        if not keeps_area:
            return smooth
        for index, axis in enumerate(axes):
            logits = axis.nearest(logits, index, tile.window[index], tile.part[index])
        return np.where((logits > lowest) == (smooth > lowest), logits, smooth)


def _peaks(logits: Array, lowest: float) -> tuple[Array, Array]:
    """Local maxima, placed between pixels by the odds round them, and their logits."""
    smooth = cv2.GaussianBlur(logits, (5, 5), 0.7, borderType=cv2.BORDER_REPLICATE)
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 5))
    rows, columns = np.nonzero((smooth >= cv2.dilate(smooth, disc)) & (smooth > lowest))
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=2)))
    around = np.pad(smooth, 1, mode="edge")[rows[:, None] + 1 + steps[:, 0], columns[:, None] + 1 + steps[:, 1]]
    heights = smooth[rows, columns]
    odds = np.exp(around - heights[:, None])
    alone = (around[:, :4] < heights[:, None]).all(axis=1)  # of equal neighbours, only the first is a peak
    return (np.column_stack([rows, columns]) + odds @ steps / odds.sum(axis=1, keepdims=True))[alone], heights[alone]


class NetDetector(_Tiled):
    """Cell bodies that are brighter than their surroundings. `integers` halves the time, and moves 1% of them."""

    faintest = 0.0
    """Places with nothing as bright as this nearby are skipped, as agar is in a whole section."""

    def __call__(self, image: Array, pixel_mm: tuple[float, float], origin: tuple[int, int] = (0, 0)) -> Array:
        """Detect cell bodies as local maxima of a U-Net's output.

        Parameters
        ----------
        image : ndarray, shape (rows, columns) or (colours, rows, columns)
            Bright cells on a darker background, in any unit.
        pixel_mm : (float, float)
            A pixel's height and width.
        origin : (int, int)
            The row and column of the first pixel in its section, if the image is a block of one.

        Returns
        -------
        ndarray, shape (n, 3)
            Each cell's row and column in the pixels of `image`, and its score from 0 to 1.

        References
        ----------
        Skibbe et al. (2019), MarmoNet, arXiv:1908.00876.
        """
        channels = list(image) if image.ndim == 3 else [image]
        axes = self._axes(channels[0].shape, pixel_mm, origin)

        def alive_in(window: Sequence[Array]) -> Array:
            alive = np.any([_varies(shrink(one, STRIDE)) for one in window], axis=0)
            if self.faintest:
                lit = shrink(np.max(window, axis=0), STRIDE // 2) > self.faintest
                alive &= shrink(lit.astype(np.float32), 2) > 0
            return cv2.dilate(alive.astype(np.uint8), _square(3))

        found = [np.empty((0, 3))]
        tiles = self._tiles(channels, axes, alive_in, normalise.cell_planes)
        for tile, logits in self._logits(tiles, thorough=self.model.thorough):
            places, heights = _peaks(logits, logit(self.model.threshold))
            keep = np.ones(len(places), bool)
            for index, (axis, part) in enumerate(zip(axes, tile.part, strict=True)):
                at = axis.to_image(places[:, index] + tile.window[index].start)
                keep &= (at >= part.start - 0.5) & (at < part.stop - 0.5)
                places[:, index] = at
            found.append(np.column_stack([places, expit(heights.astype(float))])[keep])
        cells = np.concatenate(found)
        return cells[np.lexsort((cells[:, 1], cells[:, 0]))]
