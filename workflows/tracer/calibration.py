"""Each section's levels and gaps, and what follows from them: the coverage, and what registration may trust."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.channels import BACKGROUND
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.arrays import read_layers
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.images import nifti
from bmcr_app.stpt import corrections, injection
from bmcr_app.stpt.autofluorescence import autofluorescence_ceiling
from bmcr_app.stpt.calibration import SectionLevels, calibrate
from bmcr_app.stpt.gaps import BinnedSeries, find_gaps
from bmcr_app.stpt.ground import BinnedSection
from bmcr_app.stpt.intensity import drift_factors
from bmcr_app.stpt.quality import SectionQuality, assess_sections
from bmcr_app.stpt.scan import bins_of
from bmcr_app.stpt.sums import IMAGED, native_grid, per_imaged_area, sample_voxels, volume_grid
from bmcr_app.workflows.engine import (
    Directory,
    File,
    Inputs,
    Record,
    ReleasedRecord,
    Results,
    ResumableInterface,
    Value,
)
from bmcr_app.workflows.engine.fingerprints import Fingerprint
from bmcr_app.workflows.tracer.quality import quality_warnings
from bmcr_app.workflows.tracer.section_sums import OWN_SPACE, CountedSections, gap_name, section_reader

_WELL_IMAGED = 0.5
_LARGE_OFFSET = 0.25  # of the tissue's brightness
_SAME_MASK = 0.99
_SAMPLED_SECTIONS = 32


def read_drawn_mask(path: Path, canvas: Grid) -> Volume:
    """A user's mask, on the grid of the native maps."""
    return corrections.mask_on(volume_grid(canvas), nifti.read_mask(path, allow_empty=True), path)


def read_well_imaged(coverage: Path) -> Volume:
    shares = nifti.read_volume(coverage)
    return shares.with_data(shares.data >= _WELL_IMAGED * shares.data.max())


def _section_loader(inputs: Any) -> Callable[[int], BinnedSection]:
    native = native_grid(inputs.canvas)
    masked = inputs.artefacts and read_drawn_mask(inputs.artefacts, inputs.canvas).like(native).data

    layers = inputs.layers or {role: role for role in inputs.roles}

    @lru_cache(maxsize=1)
    def load(number: int) -> BinnedSection:
        coverage, *sums = read_layers(inputs.sums[number], "coverage", *layers.values())
        usable = coverage > IMAGED
        divisor = np.where(usable, coverage, np.float32(np.inf))
        means = [one / divisor for one in sums]
        if masked is not None:
            plane = native.to_index(inputs.canvas.to_world((inputs.slots[number], 0, 0)))[0]
            usable &= ~masked[int(np.clip(round(plane), 0, len(masked) - 1))]
        return BinnedSection(dict(zip(layers, means, strict=True)), usable)

    return load if layers[BACKGROUND] == BACKGROUND else _without_label(load, list(inputs.slots))


def _without_label(load: Callable[[int], BinnedSection], numbers: Sequence[int]) -> Callable[[int], BinnedSection]:
    """Where a labelled channel stands in for the background, its injection would pass for the only tissue."""
    sample = (load(number) for number in numbers[:: max(1, len(numbers) // _SAMPLED_SECTIONS)])
    ceiling = autofluorescence_ceiling(np.concatenate([one.channels[BACKGROUND][one.usable] for one in sample]))

    def capped(number: int) -> BinnedSection:
        one = load(number)
        return BinnedSection({**one.channels, BACKGROUND: np.minimum(one.channels[BACKGROUND], ceiling)}, one.usable)

    return capped


def _tile_boxes(places: Mapping[int, Array], shape: tuple[int, ...], canvas: Grid) -> Callable[[int], Array]:
    """For a section's number, the corners of its tiles in bins."""
    native = native_grid(canvas)

    def in_bins(pixels: Array) -> Array:
        return native.to_index(canvas.to_world(np.insert(pixels - 0.5, 0, 0, axis=1)))[:, 1:] + 0.5

    return lambda number: np.hstack([in_bins(places[number]), in_bins(places[number] + shape)])


class CalibrateSections(ResumableInterface):
    """Estimate each section's dark level, brightness and noise, and find where it is dead."""

    version = 2
    title = "Measuring each section's brightness and noise"

    class input_spec(Inputs):
        store = Directory(nohash=True)
        digests = Value(dict[int, str], desc="of each section's pixels in the store")
        sums = Value(dict[int, Path])
        canvas = Value(Grid)
        roles = Value(tuple[str, ...], desc="what each of the store's channels serves as")
        layers = Value(dict[str, str] | None, desc="the role in `sums` of each of those; None if they are the same")
        slots = Value(dict[int, int])
        places = Value(dict[int, Array] | None, desc="of each section's tiles, if it was stitched")
        tile_shape = Value(tuple[int, ...])
        excluded = Value(list[int])
        artefacts = File(mandatory=False, desc="a mask of what is to be left out")

    class output_spec(Results):
        levels = Value(dict[int, SectionLevels], desc="of every section that is not dead")
        counted = Value(CountedSections)
        gaps = File(desc="the dead bins of each section and channel")
        gap_digests = Value(dict[int, str], desc="of those in which no tracer can be measured")
        quality = Value(dict[int, SectionQuality])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        canvas, slots = inputs.canvas, dict(sorted(inputs.slots.items(), key=lambda item: item[1]))
        if not slots.keys() - inputs.excluded:
            raise DataError("The annotations exclude everything. List only the sections that are to be left out.")
        positions = {number: float(slot * canvas.spacing[0]) for number, slot in slots.items()}
        tiles = inputs.places and _tile_boxes(inputs.places, inputs.tile_shape, canvas)
        series = BinnedSeries(_section_loader(inputs), positions, set(inputs.excluded), tiles)
        layouts = find_gaps(series)
        reader = partial(section_reader, inputs.store, canvas, inputs.roles)
        pixel_mm = float(canvas.spacing[1]), float(canvas.spacing[2])
        found = calibrate(
            series,
            layouts,
            lambda number: reader(slots[number]),
            bins_of(canvas),
            pixel_mm,
            has_background=BACKGROUND in inputs.roles,
        )
        quality = assess_sections(series, layouts, found, float(native_grid(canvas).spacing[1:].prod()))
        dead = {gap_name(n, role): mask for n, one in layouts.items() for role, mask in one.dead.items() if mask.any()}
        gaps = record.write_arrays(**dead)
        lost = ((number, one.usable & ~one.live("tracer")) for number, one in layouts.items())
        return {
            "levels": found.levels,
            "counted": CountedSections(canvas, {n: slots[n] for n in series.trusted}, gaps, found.darks, found.gains),
            "gaps": gaps,
            "gap_digests": {number: Fingerprint(mask).content for number, mask in lost if mask.any()},
            "quality": quality,
            "warnings": quality_warnings(quality, "tracer" in inputs.roles),
        }


def _flagged(quality: Mapping[int, SectionQuality], flag: str) -> list[int]:
    return [number for number, one in quality.items() if flag in one.flags]


class MapCoverage(ResumableInterface):
    """The share of each voxel that was imaged, less what is dead and what the user excludes."""

    version = 2
    title = "Mapping what was imaged"

    class input_spec(Inputs):
        sums = Value(dict[int, Path])
        counted = Value(CountedSections)
        quality = Value(dict[int, SectionQuality])
        artefacts = File(mandatory=False)
        sources = Value(list[Path], nohash=True)
        names = Value(Names)
        private = Value(bool | None, desc="whether it is no output, as for unnamed cells, whose name the brain's has")

    class output_spec(Results):
        coverage = File()
        imaged = File(desc="the same for the background channel alone, which can outlive the tracer channel")
        excluded_sections = Value(list[int])

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        counted = inputs.counted
        imaged, coverage = (counted.stack_layer(inputs.sums, "coverage", *roles) for roles in ((), ("tracer",)))
        artefacts = inputs.artefacts and read_drawn_mask(inputs.artefacts, counted.canvas)
        for shares in (imaged, coverage):
            np.minimum(shares.data, 1, out=shares.data)
            if artefacts:
                shares.data[artefacts.data] = 0
        if not imaged.data.any():
            raise DataError("The annotations exclude everything. The mask must mark only what is to be left out.")
        excluded = _flagged(inputs.quality, "excluded")
        about = self.about(
            "The share of each voxel that was imaged, and is neither dead nor excluded. Where it is 0, the other maps "
            "mean nothing.",
            inputs.sources,
            Output.BACKGROUND_CHANNEL.path(inputs.names, space=OWN_SPACE),
            Units="fraction",
            ExcludedSections=excluded,
            DeadSections=_flagged(inputs.quality, "dead"),
            SectionsWithGaps=_flagged(inputs.quality, "gap"),
            DarkLevels={role: typical_dark(counted, role) for role in counted.darks},
        )
        if inputs.private:
            path = record.write_volume(record.own_file(".coverage.nii.gz"), coverage)
        else:
            path = record.write_volume(Output.COVERAGE.path(inputs.names, space=OWN_SPACE), coverage, about)
        same = np.array_equal(imaged.data, coverage.data)
        own = path if same else record.write_volume(record.own_file(".nii.gz"), imaged)
        return {"coverage": path, "imaged": own, "excluded_sections": excluded}


def typical_dark(counted: CountedSections, role: str) -> float:
    return float(np.median([counted.darks[role][number] for number in counted.slots]))


@dataclass(frozen=True)
class LevelledChannels:
    """The 50 µm channels as if the detector had no offset, and the laser did not drift."""

    sums: Mapping[int, Path]
    counted: CountedSections
    layers: Mapping[str, str] = field(compare=False)
    """The roles in `sums` of the channels that serve as background, tracer and injection."""

    @property
    def has_background(self) -> bool:
        return self.layers[BACKGROUND] == BACKGROUND

    def read(self, role: str) -> tuple[Volume, Array]:
        """A channel, and where it is alive."""
        darks, factors = self.counted.darks[role], drift_factors(self.counted.gains[role])

        def levelled(number: int) -> Array:
            sums, coverage = read_layers(self.sums[number], self.layers[role], "coverage")
            return (sums - darks[number] * coverage) / factors[number]

        coverage = self.counted.stack_layer(self.sums, "coverage", role)
        channel = self.counted.stack(((number, levelled(number)) for number in self.counted.slots), role)
        channel, alive = per_imaged_area(channel, coverage), coverage.data > IMAGED
        if role == BACKGROUND and not self.has_background:
            np.minimum(channel.data, autofluorescence_ceiling(sample_voxels(channel.data, alive)), out=channel.data)
        return channel, alive


class MarkRegistrable(ResumableInterface):
    """What registration may trust: the imaged voxels without tracer, which bleeds into the background channel."""

    version = 1
    title = "Masking tracer for the registration"

    class input_spec(Inputs):
        channels = Value(LevelledChannels)
        further = Value(list[LevelledChannels] | None, desc="of the named tracers, and of the channels of cells")
        background = File()
        imaged = File()

    class output_spec(Results):
        image = File(desc="the background channel; levelled, if its offset is large or it holds label")
        mask = File()

    def _find(self, inputs: Any) -> tuple[Volume, Volume | None]:
        """The mask, and the image if it must be levelled."""
        counted, imaged = inputs.channels.counted, read_well_imaged(inputs.imaged)
        background, valid = inputs.channels.read(BACKGROUND)[0], imaged.data.copy()
        for channels in (inputs.channels, *(inputs.further or ())):
            for role in channels.counted.darks.keys() - {BACKGROUND}:
                channel, alive = channels.read(role)
                valid &= ~injection.tracer_bright(channel, background, imaged.data & alive)
        brightness = float(np.percentile(sample_voxels(background.data, imaged.data), 95))
        if inputs.channels.has_background and typical_dark(counted, BACKGROUND) <= _LARGE_OFFSET * brightness:
            return imaged.with_data(valid), None
        return imaged.with_data(valid), background.with_data(np.maximum(background.data, 0))

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        mask, levelled = self._find(inputs)
        image = record.write_volume(record.own_file(".image.nii.gz"), levelled) if levelled else inputs.background
        return {"image": image, "mask": record.write_volume(record.own_file(".nii.gz"), mask)}

    def from_release(self, inputs: Any, old: ReleasedRecord) -> dict[str, Any] | None:
        """A mask that hardly differs is kept, because with it the registrations are."""
        (mask, levelled), path = self._find(inputs), old.path.with_suffix(".nii.gz")
        if levelled or not path.is_file():
            return None
        stored = nifti.read_mask(path, allow_empty=True)
        same = stored.grid.matches(mask.grid) and np.mean(stored.data == mask.data) > _SAME_MASK
        return {"image": inputs.background, "mask": path} if same else None
