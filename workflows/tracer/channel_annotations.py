"""Which of a user's corrections belong to which channel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from bmcr_app.core.channels import CELLS, TRACER, name_of, of_kind
from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.annotations import Annotations, find_annotations

_OF_ONE_INJECTION = ("injection", "cells")


def _without_injection(annotations: Annotations) -> dict[str, Path]:
    return {kind: path for kind, path in annotations.files.items() if kind not in _OF_ONE_INJECTION}


def annotations_by_channel(
    bids_dir: Path, entities: Mapping[str, str], shared: Annotations, roles: Sequence[str]
) -> tuple[Annotations, dict[str, Annotations]]:
    """The brain's annotations, and by role those of each named tracer and each channel of cells.

    A site's mask and the edits of its cells bear the `stain` of their tracer. Without one they are the unnamed
    tracer's, or the only tracer's. All other corrections hold for every channel.
    """
    candidates = of_kind(roles, TRACER) or of_kind(roles, CELLS)
    unnamed = [role for role in candidates if not name_of(role)]
    owners = unnamed or candidates
    of_injection = {kind: path for kind, path in shared.files.items() if kind in _OF_ONE_INJECTION}
    if of_injection and len(owners) > 1:
        raise DataError(
            f"{next(iter(of_injection.values()))} does not say which injection it corrects. Add its stain to the "
            f"name, after the sample, as in stain-{name_of(owners[0])}."
        )
    by_role = {}
    for role in (role for role in of_kind(roles, TRACER, CELLS) if role != TRACER):
        named = Annotations()
        if name_of(role):
            named = find_annotations(bids_dir, {**entities, "stain": name_of(role)}, required="stain")
        own = {kind: path for kind, path in named.files.items() if kind in _OF_ONE_INJECTION}
        inherited = of_injection if owners == [role] else {}
        for kind in own.keys() & inherited.keys():
            raise DataError(f"{own[kind]} and {inherited[kind].name} correct the same thing. Keep one.")
        by_role[role] = Annotations(_without_injection(shared) | inherited | own, named.unused)
    is_the_brains = owners in ([], [TRACER])
    return shared if is_the_brains else Annotations(_without_injection(shared), shared.unused), by_role
