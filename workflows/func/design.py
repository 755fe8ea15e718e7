"""A run's task, and the checks of its design: once while planning, and again when the confounds are known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.fmri.design import Contrast, contrasts_of, covered_share, distinct_shares
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.bids.bold import Timing, read_events

_NO_BASELINE = 0.97
_FEWEST_FREEDOM = 2
_COLLINEAR_SHARE = 1e-3
_WEAK_SHARE = 0.25


@dataclass(frozen=True)
class TaskDesign:
    """`events` has rows of onset and duration for each trial type that gets a regressor."""

    file: Path
    events: Mapping[str, Array]
    contrasts: Sequence[Contrast]


def read_task(file: Path, timing: Timing, settings: FmriSettings, notes: list[str]) -> TaskDesign | None:
    """None if the file has no events but those of the baseline. `notes` takes warnings."""
    baseline = {name.casefold() for name in settings.baseline}
    by_type = read_events(file, timing, notes).by_type()
    events = {name: rows for name, rows in by_type.items() if name.casefold() not in baseline}
    if not events:
        return None
    if covered_share(events, timing.length_s) > _NO_BASELINE:
        raise DataError(
            f"The events of {file} fill the whole run, which leaves no baseline. Remove the rows of the control "
            f"condition, or name it under [fmri], as in baseline = [{next(iter(events))!r}]."
        )
    contrasts = contrasts_of(list(events), settings.contrasts)
    made = {contrast.text for contrast in contrasts}
    notes += [
        f"The contrast {text!r} is NOT computed for {file.name}, whose trial types are {', '.join(events)}."
        for text in settings.contrasts
        if text not in made
    ]
    return TaskDesign(file, events, contrasts)


def check_freedom(run: Path, volumes: int, freedom: int) -> None:
    if freedom < _FEWEST_FREEDOM:
        raise DataError(
            f"{run} is too short: its {volumes} volumes leave {max(freedom, 0)} degree(s) of freedom "
            "once drift, moved volumes and trial types are modelled. Give a longer run."
        )


def check_design(run: Path, events_file: Path, regressors: Mapping[str, Array], nuisance: Array) -> list[str]:
    """Refuse a design that cannot be fitted, and return warnings about a weak one."""
    volumes, columns = nuisance.shape
    check_freedom(run, volumes, volumes - len(regressors) - columns)
    shares = distinct_shares(regressors, nuisance)
    if collinear := [name for name, share in shares.items() if share < _COLLINEAR_SHARE]:
        raise DataError(
            f"{events_file}: the response to {collinear[0]!r} cannot be told from drift, motion or the other trial "
            "types. Remove or merge it, or lower high_pass_hz under [fmri] if its blocks are long."
        )
    return [
        f"Drift, confounds and other trial types account for {1 - share:.0%} of the expected response to {name}, so "
        "little of it can be found. If its blocks are long, lower high_pass_hz under [fmri]."
        for name, share in shares.items()
        if share < _WEAK_SHARE
    ]
