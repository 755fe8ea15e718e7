"""Whole sections of one sample: imaged in the block, mounted, or both."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.importers.catalogue import SourceCatalogue
from bmcr_app.importers.histology import Mounting, SeriesImport
from bmcr_app.importers.options import ImportTarget, StatedGeometry, announce
from bmcr_app.importers.two_photon import TwoPhotonImport
from bmcr_app.io.bids.raw import check_target
from bmcr_app.io.images.sources import parse_source


def import_sections(
    target: ImportTarget,
    geometry: StatedGeometry,
    channels: Mapping[str, str | Path],
    stains: Mapping[str, str | Path],
    *,
    mounting: Mounting | None = None,
    number_pattern: str | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Write images into a raw dataset, as one OME-TIFF a section. All are checked and shown before any is written.

    A source is a folder, one stack or a glob, and may end in `:2` or `:green` to pick a channel.

    Parameters
    ----------
    channels
        The two-photon sources by role, with `background` first. It may be empty.
    stains
        The sources of mounted sections: `nissl`, `backlit` or `retrograde`. It may be empty.
    number_pattern
        A regular expression that finds the section number in a file's name.
    """
    names, overwrite = target.names(), target.overwrite
    geometry.sidecar()  # a wrong flag is told before any file is opened
    sources = {role: parse_source(given) for role, given in {**channels, **stains}.items()}
    check_target(target.bids, [source.place for source in sources.values()])
    with ExitStack() as files:
        catalogues = {
            role: files.enter_context(
                closing(SourceCatalogue(source, mounted=role in stains, photograph=role in ("nissl", "backlit")))
            )
            for role, source in sources.items()
        }
        imports: list[TwoPhotonImport | SeriesImport] = []
        if channels:
            by_role = {role: catalogues[role] for role in channels}
            imports.append(TwoPhotonImport(names, by_role, geometry, pattern=number_pattern, overwrite=overwrite))
        mounting = mounting or Mounting()
        imports += [
            SeriesImport(
                names, stain, catalogues[stain], geometry, mounting, pattern=number_pattern, overwrite=overwrite
            )
            for stain in stains
        ]
        overviews = [one.overview() for one in imports]
        for one, overview in zip(imports, overviews, strict=True):
            feedback.say(overview.describe())
            early = dict.fromkeys(one.notes)
            feedback.warn_all(early)
            if not target.dry_run:
                what = one.run(feedback)
                announce(what, names, [note for note in dict.fromkeys(one.notes) if note not in early], feedback)
            overview.write_sheet(names, feedback, dry_run=target.dry_run)
