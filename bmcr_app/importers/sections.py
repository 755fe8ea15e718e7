"""Whole sections of one sample: imaged in the block, mounted, or both."""

from __future__ import annotations

import glob
import itertools
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from bmcr_app.core.channels import BACKGROUND, kind_of
from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.importers.catalogue import SourceCatalogue
from bmcr_app.importers.histology import Mounting, SeriesImport
from bmcr_app.importers.options import ImportTarget, StatedGeometry, announce
from bmcr_app.importers.two_photon import TwoPhotonImport, flag_of
from bmcr_app.io.bids.raw import check_target
from bmcr_app.io.images.sources import parse_source
from bmcr_app.io.tiles.roles import parse_roles


def _named_source(kind: str, given: str) -> tuple[str, str]:
    """The role and source of `[NAME=]SOURCE`. A path that exists is taken literally, even with a channel after it."""
    name, equals, source = given.partition("=")
    is_path = "/" in name or any(glob.iglob(f"{glob.escape(name)}=*"))  # noqa: PTH207
    return (f"{kind}:{name}", source) if equals and not is_path else (kind, given)


def channels_by_role(background: str | None, labelled: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The sources by role, from the `[NAME=]SOURCE` of each channel by its kind. The roles are checked."""
    channels = [(BACKGROUND, background)] if background else []
    channels += [_named_source(kind, given) for kind, sources in labelled.items() for given in sources]
    if not channels:
        return {}
    for (role, source), (other, second) in itertools.combinations(channels, 2):
        if role == other:
            raise UsageError(
                f"{flag_of(role)} is given twice, as {source} and as {second}. Give each channel a name of its own, "
                f"as in --{kind_of(role)} GFP=SOURCE."
            )
    for role, source in channels:
        if not source:
            raise UsageError(f"{flag_of(role)} has no source. Give a folder, a stack or a file pattern after the name.")
    roles = parse_roles([role for role, _ in channels], "The channels cannot be imported")
    return dict(zip(roles, (source for _, source in channels), strict=True))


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
    """Import whole sections, as one OME-TIFF each. All headers are checked before anything is written.

    A source is a folder, one stack or a file pattern, and may end in ``:2`` or ``:green`` to pick a channel.

    Parameters
    ----------
    target : ImportTarget
        The dataset and the subject.
    geometry : StatedGeometry
        The orientation, and any pixel size and section spacing in µm that the user states.
    channels : mapping of str to source
        The two-photon sources by role, such as "background" or "tracer:GFP". It may be empty.
    stains : mapping of str to source
        The sources of mounted sections: "nissl", "backlit" or "retrograde". It may be empty.
    mounting : Mounting, optional
        How the mounted sections lie on their slides.
    number_pattern : str, optional
        A regular expression that finds the section number in a file's name.
    feedback : Feedback
        Receives messages, warnings and progress.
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
