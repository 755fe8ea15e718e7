"""Label files: pairing them with images, and reading them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.measure import label

from bmcr_app.core.errors import DataError, MissingInputError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import list_folder
from bmcr_app.io.images import raster
from bmcr_app.io.tables import tabular
from bmcr_app.nets.examples import ARTEFACT, BACKGROUND, TRACER, Example, make_examples
from bmcr_app.nets.model import Model
from bmcr_app.nets.sections import ImageFile, Source, by_stem

MAX_TRAINING_VALUES = 2**29
"""Pixels times channels, at the network's pixel size. They are held in memory, at four bytes each."""

_CLASSES = "Paint 1 for background, 2 for tracer and 3 for bright artefacts, and leave the rest 0."


def find_labels(labels: Path, stems: Sequence[str]) -> dict[str, Path]:
    """The label files there are, by stem. A single file belongs to a single image, whatever its name."""
    if labels.is_file() and len(stems) == 1:
        return {stems[0]: labels}
    return by_stem(
        [path for path in list_folder(labels) if path.suffix.lower() in raster.EXTENSIONS + tabular.EXTENSIONS]
    )


def _maps(path: Path, image: ImageFile) -> Iterator[Array]:
    if path.suffix.lower() not in (*raster.TIFF, ".png"):
        raise DataError(f"{path} cannot hold a map of labels. Save it as TIFF or PNG, which keep every value.")
    file = ImageFile.open(path)
    file.require_size_of(image)
    for section in file.sections(range(file.shape[0])):
        if (section != section[0]).any():
            raise DataError(f"{path} is in colour. Save the labels themselves, as one grey channel.")
        yield np.nan_to_num(section[0])


def _centres_of_mask(mask: Array, path: Path) -> Array:
    if np.count_nonzero(mask) > 0.9 * mask.size:
        raise DataError(f"{path} marks nearly every pixel as a cell. Make the background 0.")
    cells, count = label(mask.astype(np.int32) if mask.dtype.kind == "f" else mask, connectivity=1, return_num=True)
    return np.reshape(ndimage.center_of_mass(cells > 0, cells, range(1, count + 1)), (-1, 2))


def _centres_of_table(path: Path, image: ImageFile) -> list[Array]:
    names = ("section", "row", "column")
    table = tabular.read_table(path, names if image.shape[0] > 1 else names[1:])
    sections = table.integers("section") if image.shape[0] > 1 else np.zeros(len(table), int)
    places = np.column_stack([sections, table.numbers("row"), table.numbers("column")])
    for row, axis in np.argwhere((places < -0.5) | (places > np.array(image.size) - (1, 0, 0)))[:1]:
        raise table.complain(row, names[axis], f"a number from 0 to {image.size[axis] - 1}, to fit {image.path.name}")
    places = np.minimum(places, np.array(image.size) - 0.51)
    return [places[sections == index, 1:] for index in range(image.shape[0])]


def _read(path: Path, source: Source) -> dict[int, Array]:
    """The labels of each labelled section. A file with no cell at all says that its image holds none."""
    if not source.finds_cells:
        maps = enumerate(_maps(path, source.image))
        found = {index: one for index, one in maps if np.isin(one, (BACKGROUND, TRACER, ARTEFACT)).any()}
        if not found:
            raise DataError(f"{path} has no pixel with the value 1, 2 or 3. {_CLASSES}")
        return found
    if path.suffix.lower() in tabular.EXTENSIONS:
        centres = _centres_of_table(path, source.image)
    else:
        centres = [_centres_of_mask(mask, path) for mask in _maps(path, source.image)]
    return {index: one for index, one in enumerate(centres) if len(one)} or dict(enumerate(centres))


def read_examples(
    model: Model, sources: Mapping[str, Source], labels: Path, pixel_mm: tuple[float, float]
) -> list[Example]:
    files = find_labels(labels, list(sources))
    if missing := [stem for stem in sources if stem not in files]:
        more = f", nor for {len(missing) - 1} more" if len(missing) > 1 else ""
        raise MissingInputError(
            f"{labels} has no labels for {sources[missing[0]].image.path}{more}. Add {missing[0]}.tif there, "
            "draft it with --bootstrap, or move the image away."
        )
    examples: list[Example] = []
    for stem, source in sources.items():
        labelled, levels = _read(files[stem], source), source.levels(model)
        for (index, truth), channels in zip(labelled.items(), source.sections(list(labelled)), strict=True):
            examples += make_examples(model, stem, channels, truth, pixel_mm, plane=index, levels=levels)
            if sum(one.image.size for one in examples) > MAX_TRAINING_VALUES:
                raise DataError(
                    f"With {source.image.path} the images pass {MAX_TRAINING_VALUES:,} pixels, which is the limit for "
                    "training. Use crops."
                )
    if not any(len(one.positives) for one in examples):
        what = "cell. Mark some." if model.finds_cells else f"tracer. {_CLASSES}"
        raise DataError(f"The labels in {labels} mark no {what}")
    if not model.finds_cells and not any(np.isin(one.labels, (BACKGROUND, ARTEFACT)).any() for one in examples):
        raise DataError(f"The labels in {labels} mark no background. {_CLASSES}")
    return examples
