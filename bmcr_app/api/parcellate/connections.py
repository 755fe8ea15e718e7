"""`tidy`, `refine` and `split`: the methods of Liu et al. (2018) that need the cortex's columns and fibres."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.api.parcellate.anatomy import ParcellationAnatomy
from bmcr_app.api.parcellate.inputs import GivenAtlas, ParcellationInputs, listed
from bmcr_app.api.parcellate.options import (
    ProfileOptions,
    SplitOptions,
    TidyOptions,
)
from bmcr_app.api.parcellate.outputs import CHANGES, ParcellationOutputs, changes
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.volume import Volume
from bmcr_app.parcellation import refine as refining
from bmcr_app.parcellation import split as splitting
from bmcr_app.parcellation import tidy as tidying
from bmcr_app.parcellation.columns import tracked_columns
from bmcr_app.parcellation.overlap import disagreement, renumber, sizes_of
from bmcr_app.parcellation.settings import SplitSettings, TidySettings
from bmcr_app.report.parcellation import change_figure, shares_chart, votes_chart
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.templates import Atlas

_ROWS = ("Before", "After", "Changed")
_MOST_UNMATCHED, _MOST_DISAGREEMENT = 0.1, 0.7
_MOST_RESIZING = 0.25
_WIDEST_KERNEL = 8
"""In voxels."""


def tidy(atlas_name: str, folder: Path, options: TidyOptions, feedback: Feedback = QUIET) -> None:
    """Relabel an atlas along cortical columns, then smooth it with a mode filter (section 2.2.2)."""
    inputs = ParcellationInputs(options, feedback)
    given = inputs.atlas(atlas_name)
    labels = given.atlas.labels
    settings = TidySettings(options.label_from, options.kernel / 1000)
    voxel_um = 1000 * float(labels.grid.spacing.min())
    if options.kernel > _WIDEST_KERNEL * voxel_um:
        raise UsageError(
            f"--kernel {options.kernel:g} is past the limit of {_WIDEST_KERNEL} voxels of {voxel_um:g} µm."
        )
    if 0 < options.kernel < 0.999 * voxel_um:
        feedback.warn(f"The mode filter does nothing: --kernel is {options.kernel:g} µm, and a voxel {voxel_um:g} µm.")
    anatomy = ParcellationAnatomy(inputs, given, options)
    outputs = ParcellationOutputs("tidy", folder, inputs, given)
    columns = anatomy.columns()
    tracked = 0.0
    if anatomy.peaks:
        columns, tracked = tracked_columns(columns, anatomy.peaks, anatomy.rng)
        feedback.say(f"Local tractography placed {tracked:.0%} of the cortex, and Laplace paths the rest.")
    atlas = replace(given.atlas, labels=tidying.tidy(labels, columns, settings))
    changed = atlas.labels.data != labels.data
    share = np.count_nonzero(changed) / np.count_nonzero(atlas.labels.data)
    before, after = (tidying.raggedness(volume, columns) for volume in (labels, atlas.labels))
    feedback.say(
        f"Changed {share:.1%} of the voxels. Borders: {before['BorderAreaMm2']:,.0f} mm² before, "
        f"{after['BorderAreaMm2']:,.0f} after. Voxels unlike their column: {before['OffColumnShare']:.1%} before, "
        f"{after['OffColumnShare']:.1%} after."
    )
    sizes = sizes_of(atlas.labels.data)
    growth = {given.short(index): sizes.get(index, 0) / size - 1 for index, size in sizes_of(labels.data).items()}
    if resized := [f"{name} ({share:+.0%})" for name, share in growth.items() if abs(share) > _MOST_RESIZING]:
        feedback.warn(
            f"{len(resized)} region(s) changed much in volume: {listed(resized)}. Check that the white-matter mask "
            "reaches under them: where it does not, columns run along the cortex."
        )
    outputs.write_atlas(atlas)
    figures = {"ChangedShare": share, "TrackedShare": tracked, "Before": before, "After": after}
    outputs.finish(
        CHANGES, changes(labels, atlas, feedback), figures, change_figure(labels, atlas.labels, changed, _ROWS)
    )


def _in_common_ids(second: GivenAtlas, given: GivenAtlas, feedback: Feedback) -> tuple[Volume, str]:
    ids, way = second.ids_in(given)
    own = given.atlas.labels.data
    other = second.atlas.labels.data
    common = renumber(other, ids)
    sizes = sizes_of(other[own != 0])
    unmatched = sorted(sizes.keys() - ids.keys(), key=lambda index: -sizes[index])
    share = sum(sizes[index] for index in unmatched) / sum(sizes.values())
    names = listed([*map(second.short, unmatched)])
    if share > _MOST_UNMATCHED or not disagreement(own, common) < _MOST_DISAGREEMENT:
        raise DataError(
            f"{second.text} does not have the regions of {given.text}, by name or by id. Give it those first, with "
            f"`bmcr parcellate merge {second.text} DIR --like {given.text}`, or with --groups."
        )
    if unmatched:
        feedback.warn(f"Regions of {second.text} that {given.text} lacks are left out ({share:.1%} of it): {names}")
    return given.atlas.labels.with_data(common), way


def refine(
    atlas_name: str, second_name: str, folder: Path, options: ProfileOptions, feedback: Feedback = QUIET
) -> None:
    """Where a second atlas of the same regions disagrees, reassign voxels by connectivity profile (section 2.2.3)."""
    inputs = ParcellationInputs(options, feedback)
    given = inputs.atlas(atlas_name)
    second = inputs.atlas(second_name).on_grid_of(given)
    second.check_overlap(given, 0.5)
    other, way = _in_common_ids(second, given, feedback)
    anatomy = ParcellationAnatomy(inputs, given, options)
    labels = given.atlas.labels
    outputs = ParcellationOutputs("refine", folder, inputs, given)
    columns = anatomy.columns()
    profiles, about = anatomy.profiles(columns, sample_nearest(labels, columns.feet) != 0, options)
    result = refining.refine(labels, other, columns, profiles, anatomy.rng)
    atlas = replace(given.atlas, labels=result.labels)
    decoy = result.decoys.mean(axis=0)
    feedback.say(
        f"Disagreement with {second.name} (paired by {way}): {result.before:.2%} before, {result.after:.2%} after."
    )
    if result.before:
        feedback.say(
            f"Control, with {refining.DECOYS} decoys whose borders are displaced at random: {decoy[0]:.2%} before, "
            f"{decoy[1]:.2%} after (from {result.decoys[:, 1].min():.2%} to {result.decoys[:, 1].max():.2%})."
        )
    if result.after < result.before:
        feedback.say(
            f"Of the moves by half of the streamlines, the other half repeats {result.repeated:.0%} "
            f"({result.repeated_by_chance:.0%} by chance)."
        )
        if not result.beats_decoys:
            feedback.warn(
                f"The drop is no larger than with a decoy, so it is no evidence for the borders of {second.name}."
            )
    figures = {
        "PairedBy": way,
        "Profiles": about,
        "Disagreement": {"Before": result.before, "After": result.after},
        "DecoyDisagreement": {"Before": result.decoys[:, 0], "After": result.decoys[:, 1]},
        "BeatsDecoys": result.beats_decoys,
        "RepeatedShare": result.repeated,
        "RepeatedShareByChance": result.repeated_by_chance,
    }
    bars = {"Second atlas, before": result.before, "Second atlas, after": result.after}
    chart = shares_chart("Disagreement", bars | {"Random decoys, before": decoy[0], "Random decoys, after": decoy[1]})
    picture = change_figure(labels, atlas.labels, atlas.labels.data != labels.data, _ROWS, chart)
    outputs.write_atlas(atlas)
    outputs.finish(CHANGES, changes(labels, atlas, feedback), figures, picture)


def _counts(given: GivenAtlas, options: SplitOptions) -> dict[int, int | None]:
    """The regions to divide, each with the count that was asked for."""
    named = {index: count for word, count in options.k if word for index in given.find(word)}
    general = {count for word, count in options.k if not word}
    if len(general) > 1:
        raise UsageError("--k has several bare numbers. Give one for all regions, or pairs such as V1=2 V2=3.")
    chosen = [index for word in options.region for index in given.find(word)]
    regions = sorted({*chosen, *named}) if chosen else given.atlas.names
    return {index: named.get(index, next(iter(general), None)) for index in regions}


def _finer(given: GivenAtlas, result: splitting.Split) -> Atlas:
    """The new regions are named after their parents, and the old atlas is the level above."""
    old, parts = given.atlas, result.parts.items()
    names, abbreviations = (
        known | {index: f"{known[parent]}_{number}" for index, (parent, number) in parts if parent in known}
        for known in (old.names, old.abbreviations)
    )
    parents = {index: index for index in old.names} | {index: parent for index, (parent, _) in parts}
    return Atlas(result.labels, names, abbreviations, old.colours, re.sub(r"[^A-Za-z0-9]", "", given.name), parents)


def _candidate_rows(given: GivenAtlas, result: splitting.Split) -> Iterator[list[Any]]:
    for (region, side), division in result.divisions.items():
        start = [region, given.atlas.name_of(region), side]
        yield [*start, 1, division.count == 1, None, None, None, division.remark, None]
        for one in division.candidates:
            measures = [len(one.votes), one.smallest_mm3, one.contrast, one.objection, ", ".join(one.votes)]
            yield [*start, one.count, division.count == one.count, *measures]


def split(atlas_name: str, folder: Path, options: SplitOptions, feedback: Feedback = QUIET) -> None:
    """Divide regions by spectral clustering of their connectivity profiles (section 2.4.1)."""
    inputs = ParcellationInputs(options, feedback)
    given = inputs.atlas(atlas_name)
    counts = _counts(given, options)
    labels = given.atlas.labels
    anatomy = ParcellationAnatomy(inputs, given, options)
    outputs = ParcellationOutputs("split", folder, inputs, given)
    columns = anatomy.columns()
    if options.hemi and options.hemi not in columns.hemispheres:
        raise UsageError(f"No cortex is known to lie in hemisphere {options.hemi}. Check --hemi, and give --midline.")
    wanted = np.isin(sample_nearest(tidying.cortical_part(labels, columns), columns.feet), list(counts))
    if options.hemi:
        wanted &= columns.hemispheres[options.hemi]
    reached = sizes_of(sample_nearest(labels, columns.feet[wanted]))
    if left_out := [given.short(index) for index in counts if index not in reached]:
        message = (
            f"{len(left_out)} region(s) do not lie on the grey-white boundary, so are not split: {listed(left_out)}. "
            "If they are cortex, extend the white-matter mask under them."
        )
        if not reached:
            raise DataError(message)
        feedback.warn(message)
    profiles, about = anatomy.profiles(columns, wanted, options)
    result = splitting.split(
        labels,
        columns,
        profiles,
        {index: counts[index] for index in reached},
        SplitSettings(options.max_k, options.min_volume, options.min_contrast),
        hemi=options.hemi,
        seed=options.random_seed,
    )
    votes = {}
    for (region, side), division in result.divisions.items():
        name = f"{given.short(region)} {side}".strip()
        standing = {one.count: len(one.votes) for one in division.candidates if not one.objection}
        if standing:
            votes[name] = standing | {one.count: None for one in division.candidates if one.objection}
        ballot = ", ".join(f"{number} for {count}" for count, number in standing.items())
        ballot = f"votes: {ballot}" if len(standing) > 1 else ""
        outcome = f"{division.count} clusters" if division.count > 1 else "not split"
        feedback.say(f"{name}: {outcome} ({'; '.join(filter(None, (division.remark, ballot)))})")
    atlas = _finer(given, result)
    figures = {"RegionsBefore": len(given.atlas.names), "RegionsAfter": len(sizes_of(atlas.labels.data))}
    feedback.say("{RegionsBefore} region(s) became {RegionsAfter}.".format(**figures))
    header = ("index", "name", "hemisphere", "k", "chosen", "votes", "smallest_mm3", "contrast", "remark", "voters")
    picture = change_figure(labels, atlas.labels, atlas.labels.data != labels.data, _ROWS, votes_chart(votes))
    outputs.write_atlas(atlas)
    outputs.finish(header, _candidate_rows(given, result), {**figures, "Profiles": about}, picture)
