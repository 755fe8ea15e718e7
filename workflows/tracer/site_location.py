"""The rough injection sites: from a drawn mask, from the injection channel, or else from the tracer channel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND, INJECTION, TRACER
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.strokes import Stroke
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.stpt import injection
from bmcr_app.stpt.calibration import SectionLevels
from bmcr_app.stpt.classical import cell_threshold
from bmcr_app.stpt.corrections import DRAWN_GAP_MM, redraw_sites
from bmcr_app.stpt.intensity import drift_factors
from bmcr_app.stpt.levels import ChannelLevels
from bmcr_app.stpt.settings import CellSettings, InjectionSettings
from bmcr_app.stpt.site_evidence import SiteEvidence, examine_window
from bmcr_app.stpt.sites import numbered_pieces
from bmcr_app.stpt.unmixing import OVEREXPOSURE, Unmixing, bleeding_cores
from bmcr_app.workflows.engine import Directory, File, Inputs, Record, Results, ResumableInterface, Value
from bmcr_app.workflows.tracer.calibration import LevelledChannels, read_drawn_mask, read_well_imaged
from bmcr_app.workflows.tracer.section_sums import section_reader
from bmcr_app.workflows.tracer.site_warnings import SiteDoubts

_EXAMINED_SECTIONS, _EXAMINED_PIXELS = 5, 1536
_MASK_STEP_MM = 0.025


@dataclass(frozen=True)
class CellSearch:
    """Where in a section cells are sought, and how much brighter than its tissue they must be."""

    rows: tuple[int, int]
    columns: tuple[int, int]
    levels: ChannelLevels
    threshold: float


def _in_pixels(region: Volume, canvas: Grid, slot: int, box: Sequence[slice]) -> Array:
    """A mask at 50 µm, in a box of one section."""
    step = max(1, int(_MASK_STEP_MM / canvas.spacing[1:].max()))
    rows, columns = (np.arange(part.start, part.stop, step) + (step - 1) / 2 for part in box)
    points = canvas.to_world(np.stack(np.broadcast_arrays(slot, rows[:, None], columns), axis=-1))
    inside = (sample_nearest(region, points) > 0).repeat(step, axis=0).repeat(step, axis=1)
    return inside[: box[0].stop - box[0].start, : box[1].stop - box[1].start]


def _middle(part: slice) -> slice:
    spare = max(part.stop - part.start - _EXAMINED_PIXELS, 0) // 2
    return slice(part.start + spare, part.stop - spare)


def _examine(inputs: Any, part: str, region: Volume) -> SiteEvidence:
    """Look at a few sections through a bright region at full resolution."""
    counted, found = inputs.channels.counted, []
    canvas, pixel_mm = counted.canvas, (float(counted.canvas.spacing[1]), float(counted.canvas.spacing[2]))
    slots, rows, columns = injection.search_box(region, canvas, 0)
    through = [n for n in counted.among(inputs.levels) if slots.start <= counted.slots[n] < slots.stop]
    through, box = [n for n in through if getattr(inputs.levels[n], part)], (_middle(rows), _middle(columns))
    shares = (np.arange(_EXAMINED_SECTIONS) + 0.5) / _EXAMINED_SECTIONS
    for number in sorted({through[int(share * len(through))] for share in shares if through}):
        slot, fit = counted.slots[number], getattr(inputs.levels[number], part)
        read = section_reader(inputs.store, canvas, inputs.roles, slot, (inputs.unmixing or {}).get(number))
        background = read(BACKGROUND, box) if BACKGROUND in inputs.roles else None
        found.append(examine_window(read(part, box), background, fit, _in_pixels(region, canvas, slot, box), pixel_mm))
    return SiteEvidence.pooled(found)


def _bleed_in(inputs: Any, part: str, valid: Array) -> Array | None:
    """The other channels' light in this one at 50 µm. It may be far more where much of a voxel saturates."""
    target, bleed = inputs.roles.index(part), None
    unmixing = next((one for one in (inputs.unmixing or {}).values() if one.sources(target)), None)
    for source, share in unmixing.bleed[target].items() if unmixing else ():
        channels = inputs.others[source]
        label = injection.label_of(channels.read(TRACER)[0], channels.read(BACKGROUND)[0], valid)[0]
        assert unmixing
        own = share * np.maximum(label, 0)
        if (clipped := label > unmixing.ceilings.get(source, np.inf) / 2).any():
            shown = injection.label_of(inputs.channels.read(part)[0], inputs.channels.read(BACKGROUND)[0], valid)[0]
            own[bleeding_cores(label, shown, clipped, share)] *= OVEREXPOSURE
        bleed = own if bleed is None else bleed + own
    return bleed


class LocateInjection(ResumableInterface):
    """Find the rough injection sites, and where and how keenly to look for their cells."""

    version = 3
    title = "Locating the injection"

    class input_spec(Inputs):
        channels = Value(LevelledChannels)
        injection = File(mandatory=False, desc="the channel as it was imaged, for a fixed threshold")
        imaged = File()
        levels = Value(dict[int, SectionLevels])
        store = Directory(nohash=True)
        digests = Value(dict[int, str], desc="of each section's pixels in the store")
        roles = Value(tuple[str, ...])
        unmixing = Value(dict[int, Unmixing] | None)
        others = Value(dict[int, LevelledChannels] | None, desc="the labelled channels, by their places in the store")
        drawn = File(mandatory=False, desc="the user's mask of the sites")
        strokes = Value(tuple[Stroke, ...] | None, desc="on the site; cells are also sought round what they add")
        slots = Value(dict[int, int] | None, desc="of all sections, if there are strokes")
        only_strokes = Value(bool | None, desc="whether no channel shows the site, so that they alone give it")
        settings = Value(InjectionSettings, desc="with this tracer's own number of sites")
        cells = Value(CellSettings | None, desc="None if no cells are sought")

    class output_spec(Results):
        site = File(desc="the sites, numbered from 1")
        valid = File(desc="the voxels in which a site could be seen")
        searches = Value(dict[int, CellSearch])
        doubts = Value(SiteDoubts | None, desc="in place of warnings, if there are strokes, which may settle them")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        valid, part, doubts = read_well_imaged(inputs.imaged), INJECTION if inputs.injection else TRACER, None
        channel, canvas, is_sought = None, inputs.channels.counted.canvas, not (inputs.drawn or inputs.only_strokes)
        if inputs.injection or is_sought:
            channel, alive = inputs.channels.read(part)
            np.logical_and(valid.data, alive, out=valid.data)
        if inputs.drawn:
            drawn = read_drawn_mask(inputs.drawn, canvas)
            sites = drawn.with_data(numbered_pieces(drawn, DRAWN_GAP_MM))
        elif is_sought:
            found = self._locate(inputs, part, channel, valid.data)
            sites, doubts = found.numbered, SiteDoubts(part, inputs.settings.sites, found.rivals, found.without_bodies)
        else:
            sites = valid.with_data(np.zeros(valid.data.shape, np.uint8))
        searched = sites
        if inputs.strokes:
            additions = [stroke for stroke in inputs.strokes if stroke.adds]
            searched = redraw_sites(sites, additions, canvas, inputs.slots)
        return {
            "site": record.write_volume(record.own_file(".nii.gz"), sites),
            "valid": record.write_volume(record.own_file(".valid.nii.gz"), valid),
            "searches": self._searches(inputs, searched, channel, valid.data) if channel and inputs.cells else {},
            "doubts": doubts if inputs.strokes else None,
            "warnings": doubts.warnings(sites.data, sites.data) if doubts and not inputs.strokes else [],
        }

    def _locate(self, inputs: Any, part: str, levelled: Any, valid: Array) -> injection.InjectionSites:
        settings = inputs.settings
        threshold = settings.threshold if part == INJECTION else None
        return injection.locate_injection(
            levelled if threshold is None else nifti.read_volume(inputs.injection),
            inputs.channels.read(BACKGROUND)[0],
            valid,
            smoothing_mm=settings.smoothing_um / 1000,
            threshold=threshold,
            count=settings.sites,
            examine=partial(_examine, inputs, part),
            shows_axons=part == TRACER,
            bleed=_bleed_in(inputs, part, valid),
        )

    def _searches(self, inputs: Any, sites: Volume, channel: Volume, valid: Array) -> dict[int, CellSearch]:
        """A section that is near several sites is searched across all of them, as keenly as the dimmest needs."""
        counted, near = inputs.channels.counted, list[tuple[tuple[slice, ...], float]]()
        for site in injection.each_site(sites):
            if (seen := site.data & valid).any():
                box = injection.search_box(site, counted.canvas, inputs.settings.margin_um / 1000)
                near.append((box, float(channel.data[seen].mean())))
        searches, factors = {}, drift_factors(counted.gains[INJECTION])
        for number in counted.among(inputs.levels):
            here = [(box, light) for box, light in near if box[0].start <= counted.slots[number] < box[0].stop]
            if here and inputs.levels[number].injection:
                searches[number] = self._search(inputs, number, here, factors)
        return searches

    def _search(
        self, inputs: Any, number: int, near: Sequence[tuple[tuple[slice, ...], float]], factors: Mapping[int, float]
    ) -> CellSearch:
        """`near` has each site's box, and its brightness above the dark level in a typical section."""
        counted, fit, threshold = inputs.channels.counted, inputs.levels[number].injection, inputs.cells.threshold
        glow = min(light for _, light in near) * factors[number] + counted.darks[INJECTION][number] - fit.tissue
        scale = inputs.cells.scale_um / 1000 / counted.canvas.spacing[1:].max()
        rows, columns = (
            (min(box[axis].start for box, _ in near), max(box[axis].stop for box, _ in near)) for axis in (1, 2)
        )
        threshold = cell_threshold(fit, glow, scale) if threshold is None else threshold
        return CellSearch(rows, columns, ChannelLevels(fit.dark, fit.tissue, fit.noise), threshold)
