"""Check `ChannelRoles`, as a sidecar or a flag gives them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from bmcr_app.core.channels import (
    BACKGROUND,
    CELLS,
    INJECTION,
    KINDS,
    TRACER,
    UNUSED,
    injection_role,
    kind_of,
    name_of,
    of_kind,
    role_of,
)
from bmcr_app.core.errors import DataError

DEFAULT_ROLES = (BACKGROUND, TRACER, INJECTION)
"""BMCR's channels, which a series has unless it says otherwise."""


def spelt(role: object) -> str:
    """A role with its kind in lower case. A name keeps its case, since it becomes a part of file names."""
    kind, colon, name = str(role).partition(":")
    return f"{kind.strip().lower()}{colon}{name.strip()}"


def _fault_of_name(role: str) -> str | None:
    kind, name = kind_of(role), name_of(role)
    if kind == role:
        return None
    if kind in (BACKGROUND, UNUSED):
        return f"the {kind} channel takes no name. Leave out {name!r}."
    if not re.fullmatch("[A-Za-z0-9]{1,64}", name):
        example = re.sub("[^A-Za-z0-9]", "", name)[:64] or "GFP"
        return f"the channel's name {name!r} is not a BIDS label. Use only letters and digits, as in {example}."
    return None


def _fault_of_repeats(roles: Sequence[str]) -> str | None:
    """Names that differ only in case would be the same file on macOS and Windows."""
    if roles.count(BACKGROUND) > 1:
        return f"two channels are the background. Keep one, and call the second {UNUSED}."
    for kind in (TRACER, INJECTION, CELLS):
        if roles.count(kind) > 1:
            return f"two {kind} channels have no name. Give each its own, such as GFP and tdT."
    for kinds in ((TRACER, CELLS), (INJECTION,)):
        names = [name for role in of_kind(roles, *kinds) if (name := name_of(role))]
        folded = [name.casefold() for name in names]
        if repeated := [name for name in names if folded.count(name.casefold()) > 1]:
            return f"two channels have the name {repeated[0]}. Give each its own."
    return None


def _fault_of_injections(roles: Sequence[str]) -> str | None:
    labelled = of_kind(roles, TRACER, CELLS)
    claimed = {injection_role(roles, role) for role in labelled}
    names = [name for role in labelled if (name := name_of(role))]
    choice = f"Give it the name of its tracer: {' or '.join(names)}." if names else "Leave out its name."
    for role in of_kind(roles, INJECTION):
        if role not in claimed and (labelled or name_of(role)):
            return f"the injection channel {name_of(role) or 'without a name'} names no tracer. {choice}"
    return None


def parse_roles(value: object, where: object) -> tuple[str, ...]:
    """The role of each channel, such as `background`, `tracer:GFP` or `other`."""
    roles = tuple(map(spelt, value)) if isinstance(value, list | tuple) else ()
    if {kind_of(role) for role in roles} - {*KINDS, UNUSED} or not of_kind(roles, BACKGROUND, TRACER, CELLS):
        raise DataError(
            f"{where}: the channel roles are {value!r}. List one for each channel, from {', '.join(KINDS)} and "
            f"{UNUSED}, with a background, a tracer or cells among them. A name follows a colon, as in "
            f"{role_of(TRACER, 'GFP')}."
        )
    faults = (*map(_fault_of_name, roles), _fault_of_repeats(roles), _fault_of_injections(roles))
    if fault := next(filter(None, faults), None):
        raise DataError(f"{where}: {fault}")
    return roles
