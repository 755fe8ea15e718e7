"""Counting and renumbering in label images, by run-length encoding a slab at a time.

Regions are long runs of one id, so this is many times faster than sorting the voxels, and needs no copy of the image.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bmcr_app.core.geometry import Array

_SLAB_VOXELS = 2**21


def _in_memory_order(*images: Array) -> list[Array]:
    """Views in which the first image's slowest axis comes first."""
    order = np.argsort(np.abs(images[0].strides))[::-1]
    return [image.transpose(order) for image in images]


def _slabs(image: Array) -> Iterator[slice]:
    step = max(1, _SLAB_VOXELS * len(image) // image.size)
    return (slice(start, start + step) for start in range(0, len(image), step))


def _runs(*slabs: Array) -> tuple[list[Array], Array]:
    """Each slab's id, and the length, of every run along which none of them changes."""
    rows = [slab.ravel() for slab in slabs]
    changes = np.logical_or.reduce([row[1:] != row[:-1] for row in rows])
    starts = np.r_[0, np.flatnonzero(changes) + 1]
    return [row[starts] for row in rows], np.diff(starts, append=rows[0].size)


def region_ids(labels: Array) -> list[int]:
    """The ids that occur, in rising order, without the background's 0."""
    [labels] = _in_memory_order(labels)
    found: set[int] = set()
    for slab in _slabs(labels):
        [ids], _ = _runs(labels[slab])
        found.update(np.unique(ids).tolist())
    return sorted(found - {0})


def renumber(labels: Array, new_ids: Mapping[int, int]) -> Array:
    """Each region under its new id, or 0 if it has none, in the smallest type that holds them."""
    old = np.array(sorted([0, *region_ids(labels)]))
    new = np.array([new_ids.get(index, 0) for index in old.tolist()], np.int64)
    new = new.astype(np.promote_types(*map(np.min_scalar_type, (new.min(), new.max()))))
    result = np.empty_like(labels, new.dtype)
    source, target = _in_memory_order(labels, result)
    for slab in _slabs(source):
        [ids], lengths = _runs(source[slab])
        target[slab] = np.repeat(new[np.searchsorted(old, ids)], lengths).reshape(source[slab].shape)
    return result


def count_pairs(first: Array, second: Array) -> Counter[tuple[int, int]]:
    """The number of voxels with each pair of ids, in two images of one shape."""
    first, second = _in_memory_order(first, second)
    counts: Counter[tuple[int, int]] = Counter()
    for slab in _slabs(first):
        ids, lengths = _runs(first[slab], second[slab])
        (firsts, rows), (seconds, columns) = (np.unique(own, return_inverse=True) for own in ids)
        codes, pair_of_run = np.unique(rows * len(seconds) + columns, return_inverse=True)
        pairs = zip(firsts[codes // len(seconds)].tolist(), seconds[codes % len(seconds)].tolist(), strict=True)
        counts.update(dict(zip(pairs, np.bincount(pair_of_run, lengths).astype(int).tolist(), strict=True)))
    return counts


def combine(images: Sequence[Array]) -> tuple[Array, Array]:
    """One image that stands for several of one shape, so that they can be resampled at once.

    Returns
    -------
    codes
        A number for each combination of ids that occurs. 0 is the background of all.
    ids
        (codes, images): what each number stands for.
    """
    codes = np.empty_like(images[0], np.int32)
    *sources, target = _in_memory_order(*images, codes)
    known = {(0,) * len(images): 0}
    for slab in _slabs(target):
        ids, lengths = _runs(*(source[slab] for source in sources))
        found = [known.setdefault(run, len(known)) for run in zip(*(own.tolist() for own in ids), strict=True)]
        target[slab] = np.repeat(np.array(found, np.int32), lengths).reshape(target[slab].shape)
    return codes.astype(np.min_scalar_type(len(known))), np.array(list(known), np.int64)
