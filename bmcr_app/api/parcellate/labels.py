"""`combine`, `merge`, `mirror` and `compare`: the methods that need only labels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from bmcr_app.api.checks import refuse_overwriting
from bmcr_app.api.parcellate.inputs import GivenAtlas, ParcellationInputs, listed
from bmcr_app.api.parcellate.options import (
    CombineOptions,
    MergeOptions,
    MirrorOptions,
    SpaceOptions,
)
from bmcr_app.api.parcellate.outputs import CHANGES, ParcellationOutputs, changes
from bmcr_app.core.errors import DataError, OutputError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.io.files import atomic, write_sidecar
from bmcr_app.io.tables.tabular import NoHeaderError, as_written, read_table
from bmcr_app.parcellation import combine as combining
from bmcr_app.parcellation import mirror as mirroring
from bmcr_app.parcellation.overlap import Overlap, disagreement, renumber, sizes_of
from bmcr_app.report.parcellation import change_figure, leave_out_chart
from bmcr_app.spaces.midline import find_midline
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.templates import Atlas

MAX_VOTES = 200_000_000
"""Atlases times labelled voxels."""


def _required_midline(inputs: ParcellationInputs, given: GivenAtlas) -> float:
    """It is never guessed, since one hemisphere has a plane of best symmetry too."""
    labels = given.atlas.labels
    if (midline := inputs.midline) is None:
        x, fit = find_midline(labels.with_data((labels.data != 0).astype(np.float32)))
        hint = f" The labels are symmetric about x = {x:zg}." * (fit > 0.8)
        raise UsageError(f"Give the x of the plane between the hemispheres with --midline X, or give --space.{hint}")
    mirrored = mirroring.reflect(labels.grid.to_world(np.argwhere(labels.data)), midline)
    if (off := 1 - sample_nearest(labels.with_data(np.ones_like(labels.data, bool)), mirrored).mean()) > 0.01:
        raise DataError(
            f"Mirrored about x = {midline:g}, {off:.0%} of {given.text} would lie outside its image. "
            "Check the midline, or put the atlas on a grid that holds both hemispheres."
        )
    return midline


def _write_probabilities(outputs: ParcellationOutputs, result: combining.Combination, atlas: Atlas) -> None:
    with atomic(outputs.folder / "probseg") as folder:
        for index in sizes_of(result.votes):
            path = folder / f"label-{index}_probseg.nii.gz"
            outputs.write_image(path, result.probability(index))
            write_sidecar(path, {**outputs.about, "LabelMap": [atlas.name_of(index)]})
        outputs.write_image(path := folder / "desc-maximum_probseg.nii.gz", result.probability(result.winners))
        write_sidecar(path, {**outputs.about, "Description": "The share of the samples that agree with dseg.nii.gz"})


def combine(atlas_names: Sequence[str], folder: Path, options: CombineOptions, feedback: Feedback = QUIET) -> None:
    """Match clusters across subjects, and write their majority and probability maps (section 2.4.2)."""
    inputs = ParcellationInputs(options, feedback)
    count = len(atlas_names)
    if count < 2 and not options.hemispheres:
        raise UsageError("Give two or more atlases before DIR, or --hemispheres to combine the two sides of one.")
    given = [inputs.atlas(atlas_names[0])]
    first = given[0]
    fold = options.hemispheres
    keep_ids = options.keep_ids
    if (votes := count * np.count_nonzero(first.atlas.labels.data)) > MAX_VOTES:
        raise DataError(f"{count} atlases hold {votes:,} labelled voxels, past the limit of {MAX_VOTES:,}. Give fewer.")
    midline = _required_midline(inputs, first) if fold else inputs.midline
    given += [inputs.atlas(text).on_grid_of(first) for text in atlas_names[1:]]
    outputs = ParcellationOutputs("combine", folder, inputs, first)
    maps = folder / "probseg"
    refuse_overwriting(maps, *(path.parent for path in inputs.sources))
    if maps.exists() and not (maps / "desc-maximum_probseg.json").exists():
        raise OutputError(f"{maps} is not from an earlier run, and would be replaced. Give another folder for DIR.")
    for other in given[1:]:
        other.check_overlap(first, 0.5, midline if fold else None)
    result = combining.combine([one.atlas.labels for one in given], midline, fold=fold, keep_ids=keep_ids)
    names = {index: name for one in given[::-1] for index, name in one.atlas.names.items()}
    atlas = replace(first.atlas, labels=result.labels, names=names)
    kept = [len(sizes_of(result.votes[result.subjects == subject])) for subject in range(count)]
    if more := [one.text for one, left in zip(given[1:], kept[1:], strict=True) if left < len(one.atlas.names)]:
        feedback.warn(
            f"The first atlas sets the regions, so some of those of {listed(more)} were joined. Put the finest first."
        )
    rates = combining.leave_out(result, midline, np.random.default_rng(options.random_seed), keep_ids=keep_ids)
    rows = [[size, count - size, len(values), np.mean(values), np.std(values)] for size, values in rates.items()]
    for size, _, _, mean, _ in rows:
        feedback.say(f"A group of {size} disagrees with a subject left out in {mean:.2%} of the voxels.")
    subjects = [
        {"Atlas": given[subject].text, "Disagreement": disagreement(sample, result.winners)}
        for subject, sample in zip(result.subjects, result.votes, strict=True)
    ]
    feedback.say(f"{len(subjects)} samples gave {len(sizes_of(result.winners))} regions.")
    unsure = result.spread((result.votes != result.winners).any(axis=0) & (result.winners != 0)).data
    titles = (first.name, "Most probable", "Not unanimous")
    picture = change_figure(first.atlas.labels, atlas.labels, unsure, titles, leave_out_chart(rates))
    outputs.write_atlas(atlas)
    _write_probabilities(outputs, result, atlas)
    outputs.finish(
        ("group_size", "left_out", "comparisons", "disagreement", "sd"), rows, {"Samples": subjects}, picture
    )


def _table_groups(path: Path, given: GivenAtlas) -> Iterator[tuple[int, str]]:
    for column in ("region", "index", "name"):
        try:
            table = read_table(path, (column, "group"))
            break
        except NoHeaderError:
            if column == "name":
                raise DataError(f"{path} needs a header with the columns region and group.") from None
    for row, (region, group) in enumerate(zip(table.columns[column], table.columns["group"], strict=True)):
        if not group:
            raise table.complain(row, "group", "the name of a group, or delete the row to leave the region as it is")
        try:
            yield from ((index, " ".join(as_written(group).split())) for index in given.find(as_written(region)))
        except UsageError as error:
            raise DataError(f"{path}, line {table.lines[row]}: {error}") from None


def _grouped(given: GivenAtlas, pairs: list[tuple[int, str]]) -> tuple[dict[int, int], Atlas]:
    """Each region's new id, which is the lowest of its group, and the new regions' names."""
    if not pairs:
        raise UsageError("No regions are named to merge. Give each group's name, and the regions in it.")
    groups: dict[int, str] = {}
    spelling = {group.casefold(): group for _, group in reversed(pairs)}
    for index, group in sorted((index, spelling[group.casefold()]) for index, group in pairs):
        if groups.setdefault(index, group) != group:
            raise DataError(f"{given.short(index)} is in both {groups[index]!r} and {group!r}. Put it in one group.")
    lowest = {group: index for index, group in reversed(groups.items())}
    ids = {index: lowest[groups[index]] if index in groups else index for index in given.atlas.names}
    kept = given.atlas.table.only(ids.keys() - groups.keys())
    names = kept.names | {index: group for group, index in lowest.items()}
    return ids, Atlas(given.atlas.labels, names, kept.abbreviations, given.atlas.colours)


def merge(atlas_name: str, folder: Path, options: MergeOptions, feedback: Feedback = QUIET) -> None:
    """Join regions into larger ones."""
    inputs = ParcellationInputs(options, feedback)
    given = inputs.atlas(atlas_name)
    labels, shares = given.atlas.labels, {}
    if options.like:
        like = inputs.atlas(options.like).on_grid_of(given)
        like.check_overlap(given, 0.5)
        overlap = Overlap.of(labels.data, like.atlas.labels.data)
        sizes = sizes_of(labels.data)
        ids = overlap.largest()
        model = like.atlas
        shared = overlap.pairs()
        shares = {index: shared[index, new] / sizes[index] for index, new in ids.items()}
        if outside := [given.short(index) for index in sizes if index not in ids]:
            feedback.warn(f"{len(outside)} region(s) lie outside {like.text}, and are left out: {listed(outside)}")
        if torn := [given.short(index) for index, share in shares.items() if share < 0.5]:
            feedback.warn(f"{len(torn)} region(s) lie less than half in the region that they joined: {listed(torn)}")
    elif options.groups:
        inputs.sources.append(options.groups)
        ids, model = _grouped(given, list(_table_groups(options.groups, given)))
    else:
        groups = options.group or ()
        if bare := next((words[0] for words in groups if len(words) < 2), None):
            raise UsageError(f"--group {bare} names no regions. Write the new name and then its regions, with spaces.")
        pairs = [(index, name) for name, *words in groups for word in words for index in given.find(word)]
        ids, model = _grouped(given, pairs)
    outputs = ParcellationOutputs("merge", folder, inputs, given)
    atlas = replace(model, labels=labels.with_data(renumber(labels.data, ids)))
    members = list(ids.values())
    joined = np.isin(labels.data, [index for index, new in ids.items() if members.count(new) > 1])
    figures = {"RegionsBefore": len(given.atlas.names), "RegionsAfter": len(set(members))}
    feedback.say("{RegionsBefore} region(s) became {RegionsAfter}.".format(**figures))
    rows = ([i, given.atlas.name_of(i), new, atlas.name_of(new), shares.get(i)] for i, new in ids.items())
    picture = change_figure(labels, atlas.labels, joined, ("Before", "After", "Merged"))
    outputs.write_atlas(atlas)
    outputs.finish(("index", "name", "group_index", "group", "share"), rows, figures, picture)


def mirror(atlas_name: str, folder: Path, options: MirrorOptions, feedback: Feedback = QUIET) -> None:
    """Copy one hemisphere to the other."""
    inputs = ParcellationInputs(options, feedback)
    given = inputs.atlas(atlas_name)
    labels = given.atlas.labels
    hemi = options.hemi
    offset = options.offset
    old = given.atlas
    midline = _required_midline(inputs, given)
    other = "L" if hemi == "R" else "R"
    kept, replaced = (sizes_of(labels.data[mirroring.beyond_midline(labels.grid, midline, h)]) for h in (hemi, other))
    if sum(kept.values()) <= 0.1 * sum(replaced.values()):
        raise UsageError(f"{given.text} has hardly any labels in hemisphere {hemi}. Did you mean --from {other}?")
    if offset and (max(kept) + offset >= 2**31 or any(index + offset in kept for index in kept)):
        raise UsageError(f"--offset {offset} gives ids that are taken or too large. Try {10 ** len(str(max(kept)))}.")
    outputs = ParcellationOutputs("mirror", folder, inputs, given)
    atlas = replace(old, labels=mirroring.mirror(labels, midline, hemi, offset))
    if offset:
        sides = ((0, hemi), (offset, other))
        names = old.names | {index + shift: f"{old.names[index]}_{side}" for shift, side in sides for index in kept}
        atlas = Atlas(atlas.labels, names)
    changed = atlas.labels.data != labels.data
    figures = {"MidlineMm": midline, "ChangedMm3": np.count_nonzero(changed) * labels.grid.voxel_volume}
    feedback.say(f"Copied {hemi} to {other} about x = {midline:zg} mm. That changed {figures['ChangedMm3']:,.1f} mm³.")
    picture = change_figure(labels, atlas.labels, changed, ("Before", "After", "Changed"))
    outputs.write_atlas(atlas)
    outputs.finish(CHANGES, changes(labels, atlas, feedback), figures, picture)


def compare(atlas_name: str, second_name: str, folder: Path, options: SpaceOptions, feedback: Feedback = QUIET) -> None:
    """Measure the overlap of two atlases in one space."""
    inputs = ParcellationInputs(options, feedback)
    given = inputs.atlas(atlas_name)
    second = inputs.atlas(second_name).on_grid_of(given)
    second.check_overlap(given, 0)
    outputs = ParcellationOutputs("compare", folder, inputs, given)
    labels = given.atlas.labels
    own, other = labels.data, second.atlas.labels.data
    both = (own != 0) & (other != 0)
    overlap = Overlap.of(own, other)
    sizes, other_sizes = sizes_of(own), sizes_of(other)
    ids, way = second.ids_in(given)
    common = renumber(other, ids)
    if np.count_nonzero(common[both]) < 0.9 * np.count_nonzero(both) or not disagreement(own, common) < 0.7:
        way = "overlap"
        common = renumber(other, {j: i for i, j in overlap.one_to_one().items()})
    differ = both & (own != common)
    figures = {
        "PairedBy": way,
        "Disagreement": np.count_nonzero(differ) / np.count_nonzero(both),
        "AdjustedRandIndex": adjusted_rand_score(own[both], other[both]),
        "NormalisedMutualInformation": normalized_mutual_info_score(own[both], other[both]),
        "LabelledDice": 2 * np.count_nonzero(both) / (sum(sizes.values()) + sum(other_sizes.values())),
    }
    feedback.say(
        "Disagreement {Disagreement:.2%} (regions paired by {PairedBy}), adjusted Rand index {AdjustedRandIndex:.3f}, "
        "Dice of all that is labelled {LabelledDice:.3f}.".format(**figures)
    )
    rows = []
    for (i, j), n in sorted(overlap.pairs().items(), key=lambda item: (item[0][0], -item[1])):
        measures = [n * labels.grid.voxel_volume, n / sizes[i], n / other_sizes[j], 2 * n / (sizes[i] + other_sizes[j])]
        rows.append([i, given.atlas.name_of(i), j, second.atlas.name_of(j), *measures])
    header = ("index", "name", "second_index", "second_name", "shared_mm3", "share", "second_share", "dice")
    # A region that is paired has its partner's colour.
    shown = labels.with_data(np.where(common != 0, common, (other != 0) * (other.astype(np.int64) + int(own.max()))))
    outputs.finish(header, rows, figures, change_figure(labels, shown, differ, (given.name, second.name, "Different")))
