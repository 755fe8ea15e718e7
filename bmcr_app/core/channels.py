"""The roles of a series' channels. A role is a kind, and after a colon perhaps a name, as in `tracer:GFP`."""

from __future__ import annotations

from collections.abc import Sequence

BACKGROUND, TRACER, INJECTION, CELLS, UNUSED = "background", "tracer", "injection", "cells", "other"
KINDS = (BACKGROUND, TRACER, INJECTION, CELLS)


def kind_of(role: str) -> str:
    return role.partition(":")[0]


def name_of(role: str) -> str:
    """Empty for a channel without a name."""
    return role.partition(":")[2]


def role_of(kind: str, name: str) -> str:
    return f"{kind}:{name}" if name else kind


def of_kind(roles: Sequence[str], *kinds: str) -> list[str]:
    return [role for kind in kinds for role in roles if kind_of(role) == kind]


def anatomy_role(roles: Sequence[str]) -> str:
    """The channel that is aligned and registered: the background, or else the autofluorescence of the first label."""
    return of_kind(roles, BACKGROUND, TRACER, CELLS)[0]


def injection_role(roles: Sequence[str], labelled: str) -> str | None:
    """The injection channel of a tracer or cells channel.

    It has the same name. One without a name goes with the only tracer, or in a brain without any, the only cells.
    """
    if (alike := role_of(INJECTION, name_of(labelled))) in roles and (name_of(labelled) or labelled == TRACER):
        return alike
    candidates = of_kind(roles, TRACER) or of_kind(roles, CELLS)
    return INJECTION if INJECTION in roles and candidates == [labelled] else None
