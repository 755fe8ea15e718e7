"""Which files of the channels show the same section, and whether a source is several channels in one folder."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.importers.catalogue import Numbered, SourceCatalogue
from bmcr_app.io.files import split_extension
from bmcr_app.io.tiles.numbering import counter_in_names, numbers_by_counter, section_numbers

CHANNEL_WORDS = ("ch", "chan", "channel")
CHANNEL_LETTERS = ("c", "w")
"""These also stand for a slide's column or a well, so they count only in the names of two-photon images."""

_TOKEN = re.compile(r"[0-9]+|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^0-9A-Za-z]+")
_MOST_CHANNELS = 6
_LEAST_COUNTER_DIGITS = 2


def _repeating_keys(names: Sequence[Sequence[str]], place: int, digits: int | None, least: int) -> list[str]:
    """The few values of a token, or of its first digits, that all go with much the same rest of the name."""
    rests = defaultdict(set)
    for tokens in names:
        key = tokens[place][:digits]
        rests[key].add((*tokens[:place], tokens[place][len(key) :], *tokens[place + 1 :]))
    smallest, shared = min(map(len, rests.values())), len(set.intersection(*rests.values()))
    return sorted(rests) if 1 < len(rests) <= _MOST_CHANNELS and smallest >= least and shared > smallest / 2 else []


def _channel_globs(catalogue: SourceCatalogue, words: Sequence[str], *, any_token: bool) -> list[str]:
    """A glob for each channel, if the names show several."""
    names = [_TOKEN.findall(split_extension(path.name)[0]) for path in catalogue.names]
    if len({len(tokens) for tokens in names}) > 1:
        return []
    first, least = names[0], 1 if catalogue.has_stacks else 2
    counter = counter_in_names(catalogue.names) or []
    has_jump = bool(counter) and max(counter) - min(counter) >= 2 * len(counter)
    for place, token in enumerate(first):
        before = re.findall(r"(?:[A-Z]?[a-z]+|[A-Z]+)?[^0-9A-Za-z]*$", "".join(first[:place]))[0]
        is_named = token.isdecimal() and before.rstrip(" _-").casefold() in words
        if (is_named or any_token) and (keys := _repeating_keys(names, place, None, least if is_named else 2)):
            after = "".join(first[place + 1 : place + 2]) or "."
            return [f"*{before}{key}{after}*" for key in keys]
        if is_named and has_jump and (keys := _repeating_keys(names, place, 1, 2)):  # as in ch00010 and ch10010
            return [f"*{before}{key}*" for key in keys]
    return []


def refuse_mixed_channels(catalogue: SourceCatalogue, words: Sequence[str], *, any_token: bool = False) -> None:
    """Channels that share a folder would pass for sections. `words` mark a channel's number in a name."""
    if globs := _channel_globs(catalogue, words, any_token=any_token):
        examples = " and ".join(f"'{catalogue.names[0].parent / pattern}'" for pattern in globs[:2])
        raise UsageError(
            f"{catalogue.source} holds {len(globs)} channels, judging by the names of its files. Give each channel "
            f"its own file pattern in quotes, such as {examples}. If all files are sections of one channel, say where "
            "their number is with --number-pattern."
        )


def _without_channel_digits(counters: Sequence[list[int]]) -> list[list[int]]:
    """cellfinder's ch00010 and ch10010 are one section: the leading digits that never vary are the channel's."""
    if not set.intersection(*map(set, counters)):
        for digits in reversed(range(_LEAST_COUNTER_DIGITS, len(str(max(map(max, counters)))))):
            lows = [[number % 10**digits for number in counter] for counter in counters]
            never_vary = all(min(counter) // 10**digits == max(counter) // 10**digits for counter in counters)
            if never_vary and set.intersection(*map(set, lows)):
                return lows
    return list(counters)


def _unpaired(catalogues: Sequence[SourceCatalogue], counts: Sequence[int]) -> DataError:
    each = ", ".join(f"{one.source} has {count}" for one, count in zip(catalogues, counts, strict=True))
    return DataError(
        f"The channels' files cannot be paired by their names: {each} sections, numbered differently. "
        "Give every channel the same sections, or say where the number is with --number-pattern."
    )


def _by_shared_counter(catalogues: Sequence[SourceCatalogue], notes: list[str]) -> list[Numbered] | None:
    """Number the files of all channels together, if their names count alike."""
    found = [counter_in_names(one.names) or [] for one in catalogues]
    if not all(own and own == sorted(own) for own in found) or any(one.has_stacks for one in catalogues):
        return None
    counters = _without_channel_digits(found)
    if not set.intersection(*map(set, counters)):
        return None
    counts = [len(counter) for counter in counters]
    if len(set(counts)) == 1 and len({(min(counter), max(counter)) for counter in counters}) > 1:
        raise _unpaired(catalogues, counts)  # one may count from 0 and the other from 1
    names = {
        n: name for one, own in zip(catalogues, counters, strict=True) for n, name in zip(own, one.names, strict=True)
    }
    values = sorted(names)
    numbers = dict(zip(values, numbers_by_counter(values, [names[n] for n in values], notes), strict=True))
    return [one.numbered([numbers[n] for n in own]) for one, own in zip(catalogues, counters, strict=True)]


def _in_order(catalogues: Sequence[SourceCatalogue], numbered: Sequence[Numbered]) -> list[Numbered]:
    """Sections with no number in common pair by their order, which takes as many of each, and the same gaps."""
    first = min(numbered[0])
    shifted = [{number - min(own) + first: one for number, one in own.items()} for own in numbered]
    spans_alike = len({max(own) for own in shifted}) == 1
    if not spans_alike or not any(one.has_stacks for one in catalogues):
        raise _unpaired(catalogues, [len(own) for own in numbered])
    return shifted


def pair_channels(catalogues: Sequence[SourceCatalogue], pattern: str | None, notes: list[str]) -> list[Numbered]:
    """Each channel's sections, numbered so that one number is one section in all of them."""
    own_notes: list[str] = []
    numbered = [one.numbered(section_numbers(one.names, pattern, own_notes)) for one in catalogues]
    if pattern is None and len(catalogues) > 1 and (together := _by_shared_counter(catalogues, notes)):
        return together
    notes.extend(dict.fromkeys(own_notes))
    by_pattern = pattern is not None and not any(one.has_stacks for one in catalogues)
    if by_pattern or all(own.keys() == numbered[0].keys() for own in numbered):
        return numbered
    return _in_order(catalogues, numbered)


def shared_files(one: SourceCatalogue, other: SourceCatalogue) -> bool:
    def real(paths: Sequence[Path]) -> set[Path]:
        return {path.resolve() for path in paths}

    return not real(one.files).isdisjoint(real(other.files))
