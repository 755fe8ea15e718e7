"""A brain's layers and injections in one space, as the page's catalogue lists them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from bmcr_app.core.channels import INJECTION, TRACER, injection_role, role_of
from bmcr_app.core.errors import BmcrError, DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.explorer.kinds import BY_ANTEROGRADE_TRACER, BY_CHANNEL_OF_CELLS, BY_TRACER, KINDS, LayerKind
from bmcr_app.explorer.outputs import BrainOutputs, key_of
from bmcr_app.explorer.overview import Overview
from bmcr_app.explorer.points import LAYERS, CellPoints, read_points
from bmcr_app.explorer.shelf import ResourceIndex
from bmcr_app.explorer.stacks import world_axes
from bmcr_app.explorer.stores import CoarseStore, Store, open_store
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import sidecar_keys
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.plots.plotted import tracer_label

Entry = dict[str, Any]
FLAT_AXIS = 2


@dataclass(frozen=True, eq=False)
class Stage:
    """A space that is shown: its sections lie across the world's `axis`, and `overview` is its 3D grid.

    `template` is the space whose flat map goes with it.
    """

    space: str
    axis: int
    overview: Grid
    template: str | None
    shelf: ResourceIndex

    def image(self, path: Path, *, signless: bool = False) -> Entry:
        """A NIfTI image as sections and as a volume."""
        stack = self.shelf.nifti(path, self.axis, signless=signless)
        volume = self.shelf.add(("volume", path), lambda: Overview(stack, self.overview))
        return {"stack": self.shelf.add((path, self.axis), lambda: stack), "volume": volume}

    def stack(self, path: Path | None, axis: int | None = None) -> str | None:
        across = self.axis if axis is None else axis
        return path and self.shelf.add((path, across), lambda: self.shelf.nifti(path, across))  # type: ignore[return-value]


@lru_cache(maxsize=8)
def _centres(table: Path, _changed: int) -> list[tuple[list[float], dict[str, str]]]:
    return read_points(table, ["case", "tracer"])


def _role_in(roles: Sequence[str], kind: str, stain: str | None) -> str:
    """The channel of that kind that goes with a tracer. An injection channel may do so without bearing its name."""
    own = injection_role(roles, role_of(TRACER, stain or "")) if kind == INJECTION else None
    return own or role_of(kind, stain or "")


class BrainLayers:
    def __init__(self, brain: BrainOutputs, stage: Stage) -> None:
        self._brain = brain
        self._stage = stage
        self._shelf = stage.shelf

    def _find(self, *whats: str | None, **entities: str | None) -> Path | None:
        found = (self._brain.find(what, self._stage.space, **entities) for what in whats if what)
        return next(filter(None, found), None)

    def _from_store(self, kind: LayerKind, path: Path, stain: str | None) -> Entry:
        store = Store(open_store(path), self._shelf.root)
        root = self._shelf.root
        if world_axes(store.pyramid.grid)[0] != self._stage.axis:
            raise DataError(f"{path.name} was cut in another plane than the other sections. View it in a template.")
        if kind.role == "labels":
            labels = Store(store.pyramid.mask_of(stain or ""), root)
            return {"stack": self._shelf.add(labels.pyramid.path, lambda: labels)} if labels.exists else {}
        wanted = kind.role and _role_in(store.pyramid.channels, kind.role, stain)
        channels = [number for number, role in enumerate(store.pyramid.channels) if wanted in (None, role)][:3]
        if not channels:
            return {}
        channels = channels if kind.role is None and len(channels) == 3 else channels[:1]
        volume = Overview(CoarseStore(store, channels), self._stage.overview)
        return {
            "stack": self._shelf.add(path, lambda: store),
            "volume": self._shelf.add(("volume", path, *channels), lambda: volume),
            "channels": channels,
        }

    def _sources(self, kind: LayerKind, stain: str | None) -> Entry:
        store, image = self._find(kind.store), self._find(*kind.images, stain=stain)
        if kind.cells:
            own = self._find(kind.cells, stain=stain)
            table = own or (self._find(kind.cells, stain=None) if kind.key in BY_TRACER else None)
            if table is None or (kind.key in LAYERS and image is None):
                return {}
            cells = self._shelf.add((table, stain), lambda: CellPoints(table, None if own else stain))
            volume = {"volume": self._stage.image(image)["volume"]} if image else {}
            return {"cells": cells, "layer": LAYERS.get(kind.key), **volume}
        sources = self._from_store(kind, store, stain) if store else {}
        if kind.role == "labels":
            if image and not sources:
                raise DataError("This space has no full-resolution sections. Show the tracer density instead.")
            return {**(self._stage.image(image) if image else {}), **sources, "binary": True} if sources else {}
        if image and not sources:
            return {**self._stage.image(image, signless=kind.signless), "channels": [0, 1, 2] if kind.coloured else [0]}
        return sources

    def _flat(self, whats: Sequence[str], stain: str | None) -> Entry:
        template, stacks = self._stage.template, {}
        for hemi in "LR" if template else "":
            found = (self._brain.find(what, template or "", hemi=hemi, stain=stain) for what in whats)
            if path := next(filter(None, found), None):
                stacks[hemi] = self._stage.stack(path, FLAT_AXIS)
        return stacks

    def _why_not(self, kind: LayerKind, stain: str | None) -> str:
        files = kind.images if kind.role else (kind.store, kind.cells, *kind.images)
        own = {"stain": stain} if kind.key in BY_ANTEROGRADE_TRACER else {}
        others = [space for space in self._brain.spaces if any(self._brain.find(f, space, **own) for f in files if f)]
        others = [space for space in others if space != self._stage.space]
        return f"Not in this space; it is in {', '.join(others)}." if others else kind.lacking

    def _layer(self, kind: LayerKind, stain: str | None) -> Entry | None:
        key, name = (f"{kind.key}-{stain}", f"{kind.name}, {stain}") if stain else (kind.key, kind.name)
        named = {"id": f"{self._brain.name}/{key}", "kind": kind.key, "name": name}
        try:
            sources = self._sources(kind, stain)
        except BmcrError as error:
            return {**named, "missing": self._shelf.plain(error)}
        if not sources:
            return {**named, "missing": self._why_not(kind, stain)} if kind.lacking else None
        flat = self._flat(kind.flat, stain)
        seen = self._flat(kind.flat_seen, None) | self._flat(kind.flat_seen, stain) if flat else {}
        values = {"window": kind.window, "unit": kind.unit, "flatUnit": kind.flat_unit or kind.unit, "mask": kind.mask}
        looks = {"base": kind.base, "directions": kind.coloured}
        return {**named, "flat": flat, "flatSeen": seen, **looks, **values, **sources}

    @cached_property
    def layers(self) -> list[Entry]:
        stains = dict.fromkeys(BY_TRACER, self._brain.stains(self._stage.space))
        stains |= dict.fromkeys(BY_ANTEROGRADE_TRACER, self._brain.tracers)
        for key in BY_CHANNEL_OF_CELLS:
            stains[key] = list(dict.fromkeys([*stains.get(key, ()), *self._brain.cell_channels]))
        found = (self._layer(kind, stain) for kind in KINDS for stain in stains.get(kind.key, [None]))
        return list(filter(None, found))

    def _shown(self, *keys: str) -> str | None:
        there = {layer["id"] for layer in self.layers if "missing" not in layer}
        return next((name for key in keys if (name := f"{self._brain.name}/{key}") in there), None)

    def _retrograde_site(self, stain: str | None) -> tuple[list[float] | None, str]:
        """The injection's centre, and its tracer's name."""
        imported = self._brain.dataset / f"space-{self._stage.space}_injections.tsv"
        table = self._find(key_of(Output.RETROGRADE_INJECTIONS)) or imported
        for centre, row in _centres(table, table.stat().st_mtime_ns) if table.is_file() else ():
            case = row["case"] or self._brain.subject
            if case == self._brain.subject and stain in (None, tracer_label(row.get("tracer") or "")):
                return centre, stain or tracer_label(row.get("tracer") or "retrograde")
        return None, stain or "retrograde"

    def injections(self) -> list[Entry]:
        """`signal` is where the tracer went, and `seen` where it was looked for."""
        found = []
        name = self._brain.name
        stack = self._stage.stack
        for stain in self._brain.tracers:
            if layer := self._shown(*(f"{key}-{stain}" if stain else key for key in ("mask", "density"))):
                site, signal, seen = (
                    self._find(key_of(output), stain=stain)
                    for output in (Output.INJECTION_MASK, Output.TRACER_DENSITY, Output.COVERAGE)
                )
                centre = read_json(sidecar_of(site)).get("Centre") if site and sidecar_of(site).is_file() else None
                about = {"name": f"{name} {stain}" if stain else name, "retrograde": False, "layer": layer}
                found.append({**about, "centre": centre, "signal": stack(signal), "seen": stack(seen)})
        for stain in self._brain.stains(self._stage.space):
            if layer := self._shown(f"retrograde-{stain}" if stain else "retrograde"):
                signal = self._find(
                    *(key_of(Output.CELL_DENSITY, desc) for desc in ("retrograde", "total")), stain=stain
                )
                examined = key_of(Output.EXAMINED)
                seen = self._find(examined, stain=stain) or self._find(examined)
                centre, tracer = self._retrograde_site(stain)
                about = {"name": f"{name} {tracer}", "retrograde": True, "layer": layer}
                found.append({**about, "centre": centre, "signal": stack(signal), "seen": stack(seen)})
        return found + list(filter(None, map(self._labelled, self._brain.cell_channels)))

    def _labelled(self, stain: str | None) -> Entry | None:
        """A channel of cells is listed with the retrograde injections, whether or not it has a site."""
        kinds = Output.LABELLED_CELLS, Output.LABELLED_DENSITY, Output.LABELLED_COVERAGE
        table, signal, seen = (self._find(key_of(kind), stain=stain) for kind in kinds)
        if not (table and (layer := self._shown(f"labelled-{stain}" if stain else "labelled"))):
            return None
        about = {"name": f"{self._brain.name} {stain or 'cells'}", "retrograde": True, "layer": layer}
        centre = sidecar_keys(table).get("InjectionCentre")
        return {**about, "centre": centre, "signal": self._stage.stack(signal), "seen": self._stage.stack(seen)}
