"""Which of a user's corrections belong to which channel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from bmcr_app.core.channels import CELLS, TRACER, kind_of, name_of, of_kind
from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.annotations import Annotations, find_annotations

_OF_ONE_CHANNEL = {
    **dict.fromkeys(("injection", "site", "cells"), (TRACER, CELLS)),
    "tracer": (TRACER,),
    "labelled": (CELLS,),
}
"""By the kind of a file, the kinds of channel that it can correct, the likelier first."""


def _owner(kind: str, path: Path, roles: Sequence[str]) -> str | None:
    """The role of the channel that a file without a `stain` corrects, if there is any that it can."""
    candidates = next(filter(None, (of_kind(roles, channel) for channel in _OF_ONE_CHANNEL[kind])), [])
    owners = [role for role in candidates if not name_of(role)] or candidates
    if len(owners) > 1:
        what = "injection" if len(_OF_ONE_CHANNEL[kind]) > 1 else "channel"
        raise DataError(
            f"{path} does not say which {what} it corrects. Add its stain to the name, after the sample, as in "
            f"stain-{name_of(owners[0])}."
        )
    return owners[0] if owners else None


def annotations_by_channel(
    bids_dir: Path,
    entities: Mapping[str, str],
    shared: Annotations,
    roles: Sequence[str],
    others: Sequence[Mapping[str, str]],
) -> tuple[Annotations, dict[str, Annotations]]:
    """The brain's annotations, and by role those of each named tracer and each channel of cells.

    Corrections of a site, of a tracer's mask and of cells bear the `stain` of their channel. Without one they are the
    unnamed channel's, or the only channel's. All other corrections hold for every channel. `others` are as for
    `find_annotations`.
    """
    owners = {kind: _owner(kind, path, roles) for kind, path in shared.files.items() if kind in _OF_ONE_CHANNEL}
    common = {kind: path for kind, path in shared.files.items() if kind not in owners}
    by_role = {}
    for role in (role for role in of_kind(roles, TRACER, CELLS) if role != TRACER):
        named = Annotations()
        if name_of(role):
            named = find_annotations(bids_dir, {**entities, "stain": name_of(role)}, required="stain", others=others)
        own = {kind: path for kind, path in named.files.items() if kind_of(role) in _OF_ONE_CHANNEL.get(kind, ())}
        inherited = {kind: shared.files[kind] for kind, owner in owners.items() if owner == role}
        for kind in own.keys() & inherited.keys():
            raise DataError(f"{own[kind]} and {inherited[kind].name} correct the same thing. Keep one.")
        by_role[role] = Annotations(common | inherited | own, named.unused)
    # A brain without any labelled channel may still have a site, but no mask and no labelled cells.
    kept = {kind for kind, owner in owners.items() if owner == TRACER or not (owner or kind in ("tracer", "labelled"))}
    files = {kind: path for kind, path in shared.files.items() if kind in common or kind in kept}
    return Annotations(files, shared.unused), by_role
