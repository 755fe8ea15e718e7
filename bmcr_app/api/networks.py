"""What segmenting, detecting and training share: a user's image files, the choice of a model, and the outputs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import tifffile

from bmcr_app.api.checks import refuse_overwriting, require_writable
from bmcr_app.core.errors import MissingInputError, OutputError, UsageError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.io import units
from bmcr_app.io.files import FORMAT_VERSION, atomic
from bmcr_app.io.images.raster import is_image
from bmcr_app.io.images.scene import ImageHeader, notes_on
from bmcr_app.io.images.stated_sizes import StatedSizes
from bmcr_app.nets.sections import ImageFile, Source, find_images
from bmcr_app.nets.settings import COARSEST_PIXEL_MM, Task, too_coarse

if TYPE_CHECKING:
    from bmcr_app.nets.model import Model

CLASSICAL = "classical"
"""Stands in for a model's file."""

_PIXEL_TOLERANCE = 0.1


def _why_too_coarse(pixel_mm: tuple[float, float]) -> str | None:
    if not too_coarse(pixel_mm):
        return None
    return f"Pixels of {max(pixel_mm) * 1000:g} µm are past the {COARSEST_PIXEL_MM * 1000:g} µm that a network can use."


@dataclass(frozen=True)
class ImageInputs:
    """An image or a folder of them. Channels are counted from 1. `background` has the same sections without tracer."""

    path: Path
    pixel_size_um: float | None = None
    channel: int | None = None
    background: Path | None = None
    background_channel: int | None = None
    overrule_header: bool = False

    @cached_property
    def pixel_mm(self) -> tuple[float, float]:
        """The stated size, or else that in the first image's header."""
        if self.pixel_size_um is not None:
            size = units.pixel_mm(self.pixel_size_um, "--pixel-size")
            return size, size
        first = next(iter(find_images(self.path).values()))
        if not (own := ImageFile.open(first).header.pixel_mm):
            raise UsageError(f"{first} does not state a pixel size. Give --pixel-size, in µm.")
        row, column = (units.pixel_mm(size * 1000, f"The header of {first}") for size in own)
        return row, column

    @property
    def why_too_coarse(self) -> str | None:
        """None if a network can use these pixels."""
        return _why_too_coarse(self.pixel_mm)

    def open(self, feedback: Feedback, *, finds_cells: bool) -> dict[str, Source]:
        """The images by stem. Every header is checked here, before any long work."""
        paths = find_images(self.path)
        backgrounds = find_images(self.background) if self.background else {}
        if self.background and is_image(self.path) and is_image(self.background):
            backgrounds = dict.fromkeys(paths, self.background)
        sources: dict[str, Source] = {}
        notes: dict[str | None, Path] = {}
        headers: dict[Path, list[ImageHeader]] = {}
        for stem, path in paths.items():
            if backgrounds and stem not in backgrounds:
                raise MissingInputError(f"{self.background} has no background for {path}. Name it {path.name}.")
            image = ImageFile.open(path, has_channels=bool(self.channel), alone=path == self.path)
            other = None
            if backgrounds:
                alone = backgrounds[stem] == self.background
                other = ImageFile.open(backgrounds[stem], has_channels=bool(self.background_channel), alone=alone)
            sources[stem] = Source(image, finds_cells, self.channel, self.background_channel, other)
            notes.setdefault(sources[stem].assumption, path)
            headers |= {one.path: [one.header] for one in (image, other) if one}
        feedback.warn_all(self._check_sizes(headers) + notes_on(headers))
        feedback.warn_all(f"{path}: {note}." for note, path in notes.items() if note)
        return sources

    def _check_sizes(self, headers: Mapping[Path, Sequence[ImageHeader]]) -> list[str]:
        name = "The first image" if self.pixel_size_um is None else "--pixel-size"
        way_out = "give the right --pixel-size together with --overrule-header"
        sizes = StatedSizes(self.pixel_mm, None, name, "", way_out, self.overrule_header, _PIXEL_TOLERANCE)
        return next(filter(None, [sizes.check(own[0], path) for path, own in headers.items()]), [])


def choose_model(
    pixel_mm: tuple[float, float], task: Task, file: str | None, threshold: float | None, feedback: Feedback
) -> Model | None:
    """The model in `file`, or else the shipped one. None stands for the classical method."""
    from bmcr_app.nets.model import load_model, shipped_model  # loads PyTorch

    coarse = _why_too_coarse(pixel_mm)
    if file != CLASSICAL and not coarse:
        model = load_model(Path(file) if file else shipped_model(task), task)
        return replace(model, threshold=threshold or model.threshold)
    if file not in (None, CLASSICAL):
        raise UsageError(f"{coarse} Check --pixel-size, or give --model classical.")
    if threshold:
        raise UsageError(f"--threshold {threshold:g} is for a network, not the classical method. Drop it.")
    if file is None:
        feedback.warn(f"{coarse} The classical method is used instead.")
    return None


def name_outputs(
    images: ImageInputs, out: Path, sources: Mapping[str, Source], extensions: tuple[str, ...]
) -> dict[str, Path]:
    """A file for a file, unless the output is plainly a folder; a folder of the same stems for a folder."""
    if not is_image(images.path) or out.is_dir() or not out.suffix:
        if out.is_file() or (out.suffix.lower() in extensions and not out.is_dir()):
            raise OutputError(f"{out} names a file, but a folder is needed. Give a folder for the results.")
        outputs = {stem: out / f"{stem}{extensions[0]}" for stem in sources}
    elif out.suffix.lower() in extensions:
        outputs = dict.fromkeys(sources, out)
    else:
        raise UsageError(f"{out} must end in {' or '.join(extensions)}, or be a folder.")
    for stem, source in sources.items():
        refuse_overwriting(outputs[stem], source.image.path, source.background.path if source.background else None)
    require_writable(next(iter(outputs.values())))
    return outputs


def write_stack(path: Path, sections: Iterable[Array], size: tuple[int, ...], pixel_mm: float) -> None:
    """An 8-bit TIFF, written a section at a time."""
    with atomic(path) as temporary:
        tifffile.imwrite(
            temporary,
            (section.astype("uint8", copy=False) for section in sections),
            shape=size if size[0] > 1 else size[1:],
            dtype="uint8",
            photometric="minisblack",
            compression="zlib",
            bigtiff=math.prod(size) > 2**33,
            ome=False,
            resolution=(10 / pixel_mm, 10 / pixel_mm),
            resolutionunit="CENTIMETER",
            metadata={"FormatVersion": FORMAT_VERSION},
        )
