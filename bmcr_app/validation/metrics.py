"""Agreement of automatic results with manual references: Dice, precision, recall and landmark error."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio


def detection_scores(shared: int, found: int, true: int) -> dict[str, float]:
    """Of voxels, pixels or cells. For cells, Dice is usually called F1."""
    return {
        "dice": ratio(2 * shared, found + true),
        "precision": ratio(shared, found),
        "recall": ratio(shared, true),
    }


def mask_scores(found: Array, true: Array) -> dict[str, float]:
    return detection_scores(*(int(np.count_nonzero(mask)) for mask in (found & true, found, true)))


def label_dice(found: Array, true: Array) -> dict[int, float]:
    """For each id but 0 of the true labels."""
    shared, ours, theirs = (
        dict(zip(*(column.tolist() for column in np.unique(ids, return_counts=True)), strict=True))
        for ids in (true[found == true], found, true)
    )
    return {index: 2 * shared.get(index, 0) / (size + ours.get(index, 0)) for index, size in theirs.items() if index}


def count_matches(found: Array, true: Array, radius_mm: float) -> int:
    """Count true positives among detected points, by maximum bipartite matching.

    Parameters
    ----------
    found, true
        The detected and the reference points, each of shape (n, 3), in mm.
    radius_mm
        The greatest distance within a pair.

    Returns
    -------
    The largest number of pairs in which no point is used twice.
    """
    if not (len(found) and len(true)):
        return 0
    near = KDTree(found).sparse_distance_matrix(KDTree(true), radius_mm, output_type="ndarray")
    ends = near["i"].astype(np.int32), near["j"].astype(np.int32)
    links = sparse.csr_array((np.ones(len(near)), ends), shape=(len(found), len(true)))
    return int((maximum_bipartite_matching(links) >= 0).sum())


def landmark_scores(automatic: Array, placed: Array) -> dict[str, float]:
    """Compare one landmark's registration error with the variability between raters.

    Parameters
    ----------
    automatic
        Where the registration puts the landmark, in RAS mm.
    placed
        Where each rater put it, with shape (raters, 3).

    Returns
    -------
    The median error in mm. With several raters, also their median distance, and whether the error is within it.

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.
    """
    scores = {"error_mm": float(np.median(np.linalg.norm(placed - automatic, axis=1)))}
    if len(placed) > 1:
        scores["between_raters_mm"] = float(np.median(pdist(placed)))
        scores["as_good_as_raters"] = float(scores["error_mm"] <= scores["between_raters_mm"])
    return scores
