"""Whole sections of one sample: imaged in the block, mounted, or both."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.importers.histology import Mounting, SeriesImport
from bmcr_app.importers.options import ImportTarget, StatedGeometry, announce
from bmcr_app.importers.two_photon import import_two_photon
from bmcr_app.io.bids.raw import check_target
from bmcr_app.io.tiles.series import parse_acquisition


def import_sections(
    target: ImportTarget,
    geometry: StatedGeometry,
    channels: Mapping[str, Path],
    stains: Mapping[str, Path],
    *,
    mounting: Mounting | None = None,
    number_pattern: str | None = None,
    feedback: Feedback = QUIET,
) -> None:
    """Write folders of images into a raw dataset, as one OME-TIFF a section. All are checked before any is written.

    Parameters
    ----------
    channels
        The two-photon folders by role, with `background` first. It may be empty.
    stains
        The folders of mounted sections: `nissl`, `backlit` or `retrograde`. It may be empty.
    number_pattern
        A regular expression that finds the section number in a file's name.
    """
    check_target(target.bids, [*channels.values(), *stains.values()])
    names = target.names()
    acquisition = parse_acquisition(geometry.sidecar(), "", [])
    mounting = mounting or Mounting()
    overwrite = target.overwrite
    mounted = [
        SeriesImport.of(names, stain, folder, acquisition, mounting, pattern=number_pattern, overwrite=overwrite)
        for stain, folder in stains.items()
    ]
    if channels:
        import_two_photon(names, channels, acquisition, pattern=number_pattern, overwrite=overwrite, feedback=feedback)
    for series in mounted:
        count = series.run(feedback)
        announce(f"{count} sections ({series.stain})", names, series.notes, feedback)
