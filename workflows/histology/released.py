"""Whether what bmcr-app 0.1.0 made of mounted sections can be kept. This is frozen, like that release.

Each function gives a released record what its step then took for its fingerprint. `inputs` are those of today's step.
"""

from __future__ import annotations

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.histology.masks import outline_of
from bmcr_app.io.bids.histology import STAINS, default_roles
from bmcr_app.io.bids.histology_outputs import RECONSTRUCTED
from bmcr_app.io.files import sidecar_of
from bmcr_app.io.tables import tabular
from bmcr_app.stpt.sums import NATIVE_MM
from bmcr_app.workflows.engine import Record, ReleasedRecord, released
from bmcr_app.workflows.histology.archive import InventoryEntry, SeriesInventory
from bmcr_app.workflows.histology.files import TemplateFiles, TissueMasks


def own_digest(old: ReleasedRecord) -> str | None:
    return old.digests(old.path.stem)[0]


def template(files: TemplateFiles, hemisphere: str) -> list[object]:
    return [files.image, files.mask, files.midline_mm, hemisphere]


def _two_photon_digests(records: Path, *steps: str) -> list[str | None]:
    """Those of the two-photon series of the same name."""
    folder = records.with_name(f"{records.name.removesuffix(RECONSTRUCTED)}2PE")
    return ReleasedRecord(folder / "any.json", {}).digests(*steps)


def masks_are_current(inputs: Any, old: ReleasedRecord) -> bool:
    folder = old.path.with_name(f"read-{inputs.names.stain}")
    reads = ReleasedRecord(folder / "any.json", {}).digests(*(f"{number:05}" for number in inputs.geometry))
    stated = [inputs.roles, *([None] if inputs.roles == default_roles(len(inputs.roles)) else [])]
    signals = (released.fingerprint(dict(zip(inputs.geometry, reads, strict=True)), roles) for roles in stated)
    return any(old.made_from(one, inputs.edited_masks, inputs.grid) for one in signals)


def matched_to(inputs: Any, old: ReleasedRecord) -> object:
    if inputs.mask:
        lead = next(stain for stain in STAINS if f"desc-{stain}_" in inputs.mask.name)
        return old.digests(f"volumes-{lead}")
    backlit = old.digests("place-backlit") if inputs.partners else False
    return [_two_photon_digests(old.path.parent, "canvas", "assemble"), backlit]


def placement_is_current(inputs: Any, old: ReleasedRecord, target: object) -> bool:
    series, edits = inputs.masked.series, {}
    for number, one in series.corrections.items():
        edits[number] = {"flip": one.flip, "rotate": one.rotate, "exclude": one.exclude, "substitute": one.substitute}
        edits[number] |= {"position": inputs.edits[number][2], "image": None}
    geometry = [(n, series.depths_mm[n], image.shape, image.pixel_mm) for n, image in series.images.items()]
    settings = {**asdict(inputs.settings), "hemisphere": "auto", "retrograde_model": None}
    masks = old.digests(f"masks-{inputs.names.stain}")
    return old.made_from(masks, target, edits, geometry, series.orientation, settings)


def registration_is_current(inputs: Any, old: ReleasedRecord) -> bool:
    """Where the template has sectors of its own and the user has drawn others, this cannot tell, and says no."""
    stack = old.digests(*(f"{step}-{inputs.names.stain}" for step in ("masks", "place", "volumes")))
    drawn, atlas = inputs.template_sectors, None
    if drawn and not inputs.drawn_in_template:
        table = sidecar_of(drawn).with_suffix(".tsv")
        drawn, atlas = None, (drawn, table if table.is_file() else None)
    engine = inputs.ants and [released.settings(inputs.ants.settings), inputs.ants.seed]
    settings = inputs.settings.pixels_across, inputs.settings.stiffness, inputs.affine is not None, engine
    moved = stack, template(inputs.template, inputs.hemisphere)
    return old.made_from(moved, [inputs.own_sectors, drawn], atlas, inputs.grid, settings)


def _beside_folder(old: ReleasedRecord) -> ReleasedRecord:
    """A section's record lies in a folder of its step, and the records that it depends on beside that folder."""
    return ReleasedRecord(old.path.parent, {})


def _placement_digests(plane: ReleasedRecord) -> list[str | None]:
    return _beside_folder(plane).digests(plane.path.parent.name.replace("store", "place"))


def archived_plane_warnings(old: ReleasedRecord) -> list[str]:
    """Without its image a plane's fingerprint cannot be checked. It is outdated if the series was aligned again."""
    if all(_placement_digests(old)):
        return []
    return [
        f"The {old.path.parent.name.removeprefix('store-')} sections at full resolution are from an earlier alignment, "
        "but the raw data is archived, so they are kept. Bring the raw data back to redo them."
    ]


def plane_is_current(inputs: Any, old: ReleasedRecord) -> bool:
    return old.made_from(_placement_digests(old), inputs.image, inputs.layout.grid, inputs.layout.channels)


def coronal_planes_are_current(inputs: Any, old: ReleasedRecord) -> bool:
    route, step = inputs.route, f"register-{inputs.route.anchor}"
    if f"_space-{RECONSTRUCTED}_" in inputs.source.path.name:
        registered = _beside_folder(old).digests(step)
    else:
        registered = _two_photon_digests(old.path.parents[1], step)
    journey = [*registered, route.legs[1:], route.grid]
    return old.made_from(list(inputs.pixels.values()), inputs.source.grid, journey, inputs.target.grid)


def released_inventory(present: SeriesInventory, records: Path) -> SeriesInventory | None:
    """That release kept no inventory. Its table lists the sections, and their outlines give the images' sizes."""
    placed, masks = Record(records / f"place-{present.stain}.json").released, records / f"masks-{present.stain}.npz"
    table = next((path for path in placed.outputs if path.suffix == ".tsv"), None) if placed else None
    first, example = next(iter(present.sections.items()))
    if not (table and table.is_file() and masks.is_file() and re.search(rf"_chunk-0*{first}_", example.file)):
        return None
    listed = tabular.read_frame(table)
    # The others may never have been in the dataset, and the user's table adds them again.
    own_image = listed["section"][listed["substitute"].isna() & listed["image"].isna()].tolist()
    tissue, sections = TissueMasks(masks), dict(present.sections)
    start_mm = example.depth_mm - first * present.spacing_mm
    for number in set(own_image) - sections.keys():
        shape, depth_mm = _image_shape(tissue, number, example), start_mm + number * present.spacing_mm
        file = re.sub(r"_chunk-\d+_", f"_chunk-{number:04}_", example.file)
        sections[number] = InventoryEntry(file, shape, example.pixel_mm, depth_mm)
    return replace(present, sections=dict(sorted(sections.items())))


def _image_shape(tissue: TissueMasks, number: int, example: InventoryEntry) -> tuple[int, int]:
    """The outline was stored in pixels of the image. A blank section has none, and any size with its thumbnail does."""
    mask, stored = tissue.mask(number), tissue.outline(number)
    if len(stored):
        scale = np.ptp(stored, axis=0) / np.ptp(outline_of(mask), axis=0)
    else:
        scale = np.maximum(1, NATIVE_MM / np.array(example.pixel_mm))
    rows, columns = np.rint(scale * mask.shape).astype(int).tolist()
    return rows, columns
