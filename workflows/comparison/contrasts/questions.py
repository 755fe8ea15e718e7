"""What each contrast asks of `participants.tsv`. Mistakes show here, before any long work."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.participants import Column
from bmcr_app.core.wording import listed
from bmcr_app.io.bids.participants import read_column
from bmcr_app.statistics.contrasts.comparisons import INJECTED_SIDE, Animal, Question, comparisons
from bmcr_app.statistics.settings import ContrastSettings

MOST_GROUPS = 6


def _chosen_groups(column: Column, wanted: Sequence[str], path: Path) -> list[str]:
    """As the table spells them."""
    spelling = {level.casefold(): level for level in column.levels}
    for group in (group for group in wanted if group.strip().casefold() not in spelling):
        raise UsageError(
            f"[contrast] groups has {group!r}, but in {path} the processed subjects' {column.title} is only: "
            f"{listed(column.levels)}."
        )
    return [spelling[group.strip().casefold()] for group in wanted]


def _left_out(question: Question, subjects: Sequence[str]) -> list[str]:
    notes, title = [], question.tested.title
    for column in question.columns:
        if lacking := [f"sub-{subject}" for subject in subjects if subject not in column.words]:
            notes.append(
                f"Left out of the contrast of {title}, because participants.tsv gives no {column.title} for them: "
                f"{', '.join(lacking)}."
            )
    included = [subject for subject in subjects if question.includes(subject)]
    shared = {"group": question.tested} if not question.is_continuous and len(question.tested.levels) > 2 else {}
    for what, column in (shared | ({"pair": question.pairs} if question.pairs else {})).items():
        sizes = Counter(column.words[subject] for subject in included)
        if alone := [f"sub-{one} ({column.words[one]})" for one in included if sizes[column.words[one]] == 1]:
            notes.append(
                f"Left out of the contrast of {title}, because each is alone in its {what}: {', '.join(alone)}."
            )
    return notes


def _check(question: Question, subjects: Sequence[str], path: Path) -> None:
    title, levels = question.tested.title, question.groups or question.tested.levels
    if len(levels) > MOST_GROUPS and not question.is_continuous:
        raise DataError(
            f"{path}: {title} holds {len(levels)} different words: {listed(levels)}. Write amounts as plain numbers, "
            f"or choose at most {MOST_GROUPS} with groups under [contrast]."
        )
    included = [subject for subject in subjects if question.includes(subject)]
    if not (found := comparisons(question, [Animal(subject, "") for subject in included])):
        sizes = Counter(question.tested.words[subject] for subject in included)
        raise DataError(
            f"{path}: there are no two groups to compare by {title}. The processed subjects that have every value "
            f"needed are: {listed([f'{count} with {word}' for word, count in sizes.items()]) or 'none'}. Check that "
            "participant_id is written as the subjects' folders are, with any leading zeros."
        )
    for one in (one for one in found if one.is_confounded):
        others = [column.title for column in question.columns[1:]]
        raise UsageError(
            f"{title} is confounded with {' and '.join(others)} in {path}, so {one.name} cannot be tested. Under "
            "[contrast], leave out that covariate. Each pair needs animals of both groups."
        )


def read_question(
    path: Path, subjects: Sequence[str], name: str, settings: ContrastSettings
) -> tuple[Question, list[str]]:
    """The contrast of the column `name` among these subjects, and notes on spellings and on who is left out."""
    notes = list[str]()

    def read(wanted: str, words: bool = False) -> Column:
        column, said = read_column(path, subjects, wanted, words=words)
        notes.extend(said)
        return column

    chosen = {read(column, words=True).title: groups for column, groups in settings.groups.items()}
    groups = chosen.get(read(name, words=True).title, ())
    tested = read(name, words=bool(groups))
    covariates = [read(other) for other in settings.covariates if other != INJECTED_SIDE]
    question = Question(
        tested,
        _chosen_groups(tested, groups, path),
        [column for column in covariates if column.title != tested.title],
        read(settings.pairs, words=True) if settings.pairs else None,
        by_volume=settings.injection_volume,
        by_side=INJECTED_SIDE in settings.covariates,
    )
    _check(question, subjects, path)
    return question, [*notes, *_left_out(question, subjects)]
