"""Straighten borders that were drawn a section at a time (Liu et al. 2018, section 2.2.2)."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.parcellation.columns import Columns
from bmcr_app.parcellation.settings import TidySettings
from bmcr_app.parcellation.voting import VOTES_AT_ONCE, majority, mode_filter
from bmcr_app.spaces.resample import sample_nearest

_VOTING_COLUMNS = 6
"""A vote takes in this many columns' worth of voxels, so that it reaches the sections on both sides."""
_BESIDE = 9


def cortical_part(labels: Volume, columns: Columns) -> Volume:
    """The atlas without the regions that lie mostly outside the cortex."""
    labelled = labels.data != 0
    ids, index, sizes = np.unique(labels.data[labelled], return_inverse=True, return_counts=True)
    inside = np.bincount(index, columns.cortex.data[labelled], len(ids))
    return labels.with_data(labels.data * np.isin(labels.data, ids[2 * inside >= sizes]))


def _vote_in_columns(own: Array, columns: Columns) -> Array:
    """For each cortical voxel, the commonest label among those whose ways down end nearest to its own."""
    typical = majority(columns.owners, own, np.zeros(len(columns), own.dtype))
    mixed = np.bincount(columns.owners, own != typical[columns.owners], len(columns)) > 0
    around = KDTree(columns.feet).query(columns.feet, range(1, min(_BESIDE, len(columns)) + 1))[1]
    contested = np.flatnonzero((mixed[around] | (typical[around] != typical[:, None])).any(axis=1)[columns.owners])
    voters = int(min(np.ceil(_VOTING_COLUMNS * len(own) / len(columns)), len(own)))
    tree = KDTree(columns.ends, balanced_tree=False)
    result = own.copy()
    for rows in np.array_split(contested, len(contested) * voters // VOTES_AT_ONCE + 1):
        near = tree.query(columns.ends[rows], range(1, voters + 1))[1]
        result[rows] = majority(np.repeat(np.arange(len(rows)), voters), own[near].ravel(), own[rows])
    return result


def along_columns(labels: Volume, columns: Columns, label_from: str = "column") -> Volume:
    """Each voxel with the label of its column. Where that is mostly unlabelled, the voxel stays as it is."""
    if label_from == "boundary":
        chosen = sample_nearest(labels, columns.feet)[columns.owners]
    else:
        chosen = _vote_in_columns(labels.data[columns.cortex.data], columns)
    members = columns.cortex.data | (labels.data != 0)
    new = np.append(chosen, 0)[columns.nearest(members)]
    result = labels.data.copy()
    result[members] = np.where(new != 0, new, result[members])
    return labels.with_data(result)


def tidy(labels: Volume, columns: Columns, settings: TidySettings) -> Volume:
    """Regularise an atlas's borders: relabel it along cortical columns, then apply a mode filter.

    Parameters
    ----------
    labels
        Region ids, on the grid of the columns. Regions outside the cortex are left alone.
    columns
        The cortical columns.
    settings
        Where a column takes its label from, and the filter's radius in mm.

    Returns
    -------
    The new labels, on the same grid.

    References
    ----------
    Liu et al. (2018), NeuroImage 169: 106–116, section 2.2.2.
    """
    cortical = cortical_part(labels, columns)
    tidied = mode_filter(along_columns(cortical, columns, settings.label_from), settings.kernel_mm)
    return labels.with_data(np.where(cortical.data == labels.data, tidied.data, labels.data))


def raggedness(labels: Volume, columns: Columns) -> dict[str, float]:
    """The area of the faces between regions, and the share of the cortex that differs from most of its column."""
    area = 0.0
    for axis, spacing in enumerate(labels.grid.spacing):
        data = np.moveaxis(labels.data, axis, 0)
        faces = np.count_nonzero((data[1:] != data[:-1]) & (data[1:] != 0) & (data[:-1] != 0))
        area += faces * labels.grid.voxel_volume / spacing
    own = labels.data[columns.cortex.data]
    typical = majority(columns.owners[own != 0], own[own != 0], np.zeros(len(columns), own.dtype))
    odd = (typical[columns.owners] != own)[own != 0]
    return {"BorderAreaMm2": float(area), "OffColumnShare": float(odd.sum() / max(len(odd), 1))}
