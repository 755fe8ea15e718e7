"""What can be corrected in a brain's own space, and which annotation file takes each kind of correction."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from bmcr_app.core.channels import CELLS, TRACER, name_of, of_kind
from bmcr_app.core.geometry import Grid
from bmcr_app.explorer.stores import open_store
from bmcr_app.io.bids import checked_views, reviews
from bmcr_app.io.bids.annotations import Annotations, annotations_folder, find_annotations
from bmcr_app.io.bids.channel_annotations import annotations_by_channel
from bmcr_app.io.bids.histology import STAINS
from bmcr_app.io.bids.histology_annotations import default_stain, find_edit_tables
from bmcr_app.io.bids.histology_outputs import StainNames
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import ProcessedBrain, sidecar_keys
from bmcr_app.io.bids.processed_tracer import other_series, section_slots
from bmcr_app.io.bids.section_edits import read_edit_rows
from bmcr_app.io.images.store import Pyramid
from bmcr_app.io.tables.tabular import read_frame

DATATYPES = {"2PE": "micr", "BF": "micr", "T2w": "anat", "dwi": "dwi"}
"""The folder of each own space that can be corrected."""


@dataclass(frozen=True)
class TargetFile:
    """A file, which may not exist yet. `about` is what its name says of all its corrections, such as their `stain`."""

    kind: str
    path: Path
    about: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class OwnSpace:
    """One acquisition as the last run left it. `names` are those of its outputs, and `own` is its space's name."""

    bids_dir: Path
    names: Names
    own: str

    @property
    def subject(self) -> str:
        return self.names.entities["sub"]

    @cached_property
    def store(self) -> Pyramid | None:
        """The stitched sections, if it is a two-photon series."""
        path = Output.STITCHED_SECTIONS.path(self.names, space=self.own)
        return open_store(path) if path.exists() else None

    @cached_property
    def slots(self) -> dict[int, int]:
        return section_slots(self.names, self.store.grid.shape[0]) if self.store else {}

    @cached_property
    def _others(self) -> list[Mapping[str, str]]:
        return other_series(self.names) if self.store else []

    @property
    def roles(self) -> Sequence[str]:
        return self.store.channels if self.store else ()

    @cached_property
    def templates(self) -> dict[str, tuple[Grid, Grid]]:
        """Those that it was itself registered to, each with the brain's grid and its own. Stacking takes no points."""
        brain, found = ProcessedBrain(self.names, self.own), {}
        for name in brain.spaces if self.store or self.own in ("T2w", "dwi") else ():
            if "Quality" in (about := brain.registration(name)):
                found[name] = brain.own_grid(name), Grid.from_json(about["Reference"])
        return found

    @cached_property
    def mounted(self) -> dict[str, dict[int, int | None]]:
        """By stain and number, each mounted section's plane in that stain's store, if it is shown in one."""
        found = {}
        for names in (StainNames(self.names, stain, self.own, leads=False) for stain in STAINS):
            if DATATYPES[self.own] == "micr" and names.table.is_file():
                shown = sidecar_keys(names.store()).get("Sections", [])
                planes = {number: [plane for plane, one in enumerate(shown) if one == number] for number in set(shown)}
                numbers = read_frame(names.table, usecols=["section"])["section"].tolist()
                found[names.stain] = {n: planes[n][len(planes[n]) // 2] if n in planes else None for n in numbers}
        return found

    def _file(self, ending: str, stain: str | None = None, **entities: str) -> Path:
        names = Names(annotations_folder(self.bids_dir), self.names.entities).of_channel(stain or "")
        return names.path(DATATYPES[self.own], ending, **entities)

    def _of_channels(self, shared: Annotations) -> Iterator[TargetFile]:
        brain, by_role = annotations_by_channel(self.bids_dir, self.names.entities, shared, self.roles, self._others)
        tracers, counted = of_kind(self.roles, TRACER), of_kind(self.roles, CELLS)
        # Unnamed cells share the site of a tracer, and a name stands for one site.
        named = [role for role in counted if name_of(role) and name_of(role) not in map(name_of, tracers)]
        with_site = [*tracers, *named] if tracers else counted or [TRACER]
        for role in dict.fromkeys([*with_site, *counted]):
            files, stain = by_role.get(role, brain).files, name_of(role) or None
            about = {"stain": stain}
            if role in tracers:
                yield TargetFile(
                    "tracer", files.get("tracer") or self._file("edits.geojson", stain, desc="tracer"), about
                )
                entities = self.names.of_channel(stain or "").entities
                yield TargetFile("view", checked_views.views_path(self.bids_dir, entities), about)
            if role in with_site:
                yield TargetFile(
                    "site", files.get("site") or self._file("edits.geojson", stain, desc="injection"), about
                )
                cells = files.get("cells") or self._file("cells.tsv", stain, desc="injection")
                yield TargetFile("cell", cells, {"of": "injection", **about})
                yield from (TargetFile("file", files[kind], about) for kind in files.keys() & {"injection"})
            if role in counted:
                cells = files.get("labelled") or self._file("cells.tsv", stain, desc="labelled")
                yield TargetFile("cell", cells, {"of": "labelled", **about})

    def _of_mounted_sections(self) -> Iterator[TargetFile]:
        """A run refuses two tables that correct one stain, so the one that has its rows must take the next."""
        tables = {
            path: default_stain(path, self.mounted) for path in find_edit_tables(self.bids_dir, self.names.entities)
        }
        stains = {
            path: {named or default for _, named, _ in read_edit_rows(path)[1]} for path, default in tables.items()
        }
        for stain in self.mounted:
            fitting = [path for path in tables if stain in stains[path]] + [p for p in tables if tables[p] == stain]
            for path in dict.fromkeys(fitting or [self._file("BFsections.tsv", desc=stain)]):
                yield TargetFile("mounted", path, {"stain": stain})

    def targets(self) -> list[TargetFile]:
        """The files that are there now, and where the others would be."""
        found = [TargetFile("verdict", reviews.review_path(self.bids_dir, self.subject))]
        if self.mounted:
            found += self._of_mounted_sections()
        if self.own == "BF":
            return found
        shared = find_annotations(
            self.bids_dir, self.names.entities, DATATYPES[self.own], self.own, others=self._others
        )
        for name in self.templates:
            path = shared.files.get(f"landmarks-{name}") or self._file("landmarks.tsv", to=name)
            found.append(TargetFile("landmark", path, {"template": name}))
        if self.store:
            found += self._of_channels(shared)
            found.append(
                TargetFile("exclude", shared.files.get("regions") or self._file("edits.geojson", desc="exclude"))
            )
            found.append(TargetFile("section", shared.files.get("sections") or self._file("sections.tsv")))
            found += (TargetFile("file", shared.files[kind]) for kind in shared.files.keys() & {"exclude"})
        return found
