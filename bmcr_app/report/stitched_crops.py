"""The crops of a stitched store that a report shows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmcr_app.core.channels import anatomy_role
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.images.store import Pyramid, level_shapes
from bmcr_app.report.links import View
from bmcr_app.report.sections import Crop
from bmcr_app.stpt.crop_places import PlaceMasks, ShownPlace, choose_places

_OVERVIEW_PIXELS = 1500
_AROUND_A_CROP = 3
_TRACER_CROP_MM, _TRACER_CROP_PIXELS = 0.3, (48, 300)
_CELL_CROP_MM, _CELL_CROP_PIXELS = 0.4, (48, 300)


@dataclass(frozen=True, eq=False)
class StitchedSections:
    """A store, the slot of each section that may be shown, by its number, and each channel's dark level.

    `stain` names the tracer whose mask is shown.
    """

    store: Pyramid
    slots: Mapping[int, int]
    darks: Mapping[str, float]
    stain: str = ""

    @property
    def pixel_mm(self) -> Array:
        return self.store.grid.spacing[1:]

    def window(self, row: float, column: float, size: int) -> tuple[slice, ...]:
        corner = np.clip(
            [row - size // 2, column - size // 2], 0, np.maximum(np.array(self.store.grid.shape[1:]) - size, 0)
        )
        return tuple(slice(int(start), int(start) + size) for start in corner)

    def above_dark(self, role: str, values: Array) -> Array:
        """A detector's offset would turn every picture grey."""
        return np.maximum(values - np.float32(self.darks[role]), 0)

    def crop(self, role: str, number: int, box: tuple[slice, ...], title: str, marks: Array | None = None) -> Crop:
        pixels = self.store.level(0)[self.store.channels.index(role), self.slots[number], *box]
        middle = [part.start + (size - 1) / 2 for part, size in zip(box, pixels.shape, strict=True)]
        centre = self.store.grid.to_world([self.slots[number], *middle])
        return Crop(title, self.above_dark(role, pixels), pixels.shape * self.pixel_mm, marks, centre)

    def middle_of(self, slot: int) -> Array:
        """The centre of a section, in RAS mm."""
        return self.store.grid.to_world([slot, *(np.array(self.store.grid.shape[1:]) - 1) / 2])

    def nearest(self, slot: float) -> list[int]:
        """The sections' numbers, by their distance from a slot."""
        return sorted(self.slots, key=lambda number: abs(self.slots[number] - slot))


def crop_views(crops: Sequence[Crop], view: View) -> dict[str, View]:
    """The view of each crop and its surroundings, by the first words of its title."""
    return {
        re.split("[:,]", crop.title)[0].lower(): view.centred(crop.centre, _AROUND_A_CROP * crop.size_mm.max())
        for crop in crops
        if crop.centre is not None
    }


def middle_section(sections: StitchedSections) -> tuple[int, Crop]:
    """The background channel of a section near the middle that has any pixels."""
    store, order = sections.store, sections.nearest(sections.store.grid.shape[0] / 2)
    number = next((number for number in order if store.shards(sections.slots[number])), order[0])
    level = next(i for i, shape in enumerate(level_shapes(*store.grid.shape[1:])) if max(shape) <= _OVERVIEW_PIXELS)
    pixels = store.level(level)[store.channels.index(anatomy_role(store.channels)), sections.slots[number]]
    return number, Crop(f"Section {number}", sections.above_dark("background", pixels), store.grid.extent[1:])


def tile_corner(sections: StitchedSections, number: int, section: Crop, places: Array, tile_shape: Array) -> Crop:
    """The brightest of the places where tiles meet."""
    shape = np.array(sections.store.grid.shape[1:])
    corners = np.clip(places + 0.06 * tile_shape, 0, shape - 1)
    light = section.pixels[tuple((corners * section.pixels.shape / shape).astype(int).T)]
    inner = (places > places.min(axis=0) + tile_shape / 4).sum(axis=1)
    row, column = corners[np.lexsort((light, inner))[-1]]
    box = sections.window(row, column, int(min(tile_shape.max() * 0.8, 500)))
    return sections.crop(anatomy_role(sections.store.channels), number, box, "Where tiles meet")


def _tracer_crop(sections: StitchedSections, place: ShownPlace, size: int, voxel_mm: float) -> Crop:
    """A voxel may hold several sections, of which the one with the most tracer is shown."""
    grid, labels = sections.store.grid, sections.store.mask_of(sections.stain).level(0)
    slot, row, column = grid.to_index(place.point)
    box, in_voxel = sections.window(row, column, size), max(1, round(voxel_mm / grid.spacing[0]))
    masks = {number: labels[0, sections.slots[number], *box] > 0 for number in sections.nearest(slot)[:in_voxel]}
    number = max(masks, key=lambda number: masks[number].sum())
    distance = f", {place.from_site_mm:.1f} mm away" if np.isfinite(place.from_site_mm) else ""
    return sections.crop("tracer", number, box, f"{place.name}: section {number}{distance}", masks[number])


def tracer_crops(sections: StitchedSections, density: Volume, masks: PlaceMasks) -> list[Crop]:
    """Dense, middling and sparse tracer away from the injection, and tissue in which none was found."""
    pixel_mm = sections.pixel_mm.max()
    size = int(np.clip(_TRACER_CROP_MM / pixel_mm, *_TRACER_CROP_PIXELS))
    across = int(np.abs(np.linalg.solve(density.affine, sections.store.grid.affine)[:3, 0]).argmax())
    places = choose_places(density, masks, size * pixel_mm, across)
    return [_tracer_crop(sections, place, size, density.grid.spacing[across]) for place in places]


def crop_with_cells(sections: StitchedSections, role: str, indices: Array, planes: Array, row: int, name: str) -> Crop:
    """Around the cell in a `row`, with all that its section cuts. Cells are (slot, row, column), and span `planes`."""
    at = indices[row]
    size = int(np.clip(_CELL_CROP_MM / sections.pixel_mm.max(), *_CELL_CROP_PIXELS))
    number, box = sections.nearest(at[0])[0], sections.window(at[1], at[2], size)
    marks = indices[np.abs(indices[:, 0] - sections.slots[number]) <= planes / 2, 1:] - [part.start for part in box]
    marks = marks[((marks > -0.5) & (marks < size - 0.5)).all(axis=1)]
    return sections.crop(role, number, box, f"{name}, section {number}", marks)


def cell_crops(sections: StitchedSections, cells: Array, planes: Array) -> list[Crop]:
    """From the middle of the cloud of cells out to its last one."""
    indices = sections.store.grid.to_index(cells)
    order = np.argsort(np.linalg.norm(cells - np.median(cells, axis=0), axis=1))
    return [
        crop_with_cells(sections, "injection", indices, planes, order[round(rank * (len(order) - 1))], name)
        for name, rank in {"Centre": 0, "Flank": 0.5, "Edge": 0.9, "Farthest cell": 1}.items()
    ]
