"""The number of clusters: a vote of cluster validity indices, and a test that tells a border from a gradient."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn import metrics

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.lattice import lengths
from bmcr_app.parcellation.profiles import unit_rows

_SAMPLE = 1200
_TRANSECT_MM = 0.8
_CENTRES, _PER_CENTRE = 4000, 20
_LEAST_CENTRES = 8
_LEAST_BORDER = 0.2
"""A border is judged if it is this share of all that one of its two clusters has. A corner says too little."""
_STANDARD_ERRORS = 3.5
_LEAST_OWN = 0.25
"""At least this share of the similarity counts as a place's own, or slight flaws of one profile would be borders."""


def _centres(features: Array, clusters: Array) -> tuple[Array, Array]:
    """The clusters' means, and each point's distance from its own."""
    ids, index = np.unique(clusters, return_inverse=True)
    means = np.array([features[clusters == one].mean(axis=0) for one in ids])
    return means, lengths(features - means[index])


def _indices(features: Array, distances: Array, ranked: Array, clusters: Array) -> dict[str, float]:
    """Those that judge one clustering by itself. Each is signed so that more is better."""
    means, offsets = _centres(features, clusters)
    same = pdist(clusters[:, None], "hamming") == 0
    within = distances[same]
    between = distances[~same]
    count = np.count_nonzero(same)
    least, most = ranked[:count].sum(), ranked[-count:].sum()
    spread = max(offsets[clusters == one].mean() for one in np.unique(clusters))
    gaps = cdist(means, means)[np.triu_indices(len(means), 1)]
    return {
        "Calinski-Harabasz": metrics.calinski_harabasz_score(features, clusters),
        "silhouette": metrics.silhouette_score(squareform(distances), clusters, metric="precomputed"),
        "Davies-Bouldin": -metrics.davies_bouldin_score(features, clusters),
        "Dunn": gaps.min() / (2 * spread),
        "C-index": -(within.sum() - least) / (most - least),
        "point-biserial": (between.mean() - within.mean()) * np.sqrt(same.var()) / distances.std(),
        "McClain-Rao": -within.mean() / between.mean(),
        "PBM": gaps.max() / (len(means) * offsets.sum()),
    }


def vote(
    features: Array, spectrum: Array, solutions: Mapping[int, Array], candidates: list[int], rng: np.random.Generator
) -> dict[int, list[str]]:
    """The indices that prefer each candidate count. `solutions` has clusters for each count from 1 to one past them."""
    scatter = {k: np.square(_centres(features, clusters)[1]).sum() + 1e-9 for k, clusters in solutions.items()}
    scaled = {k: k ** (2 / features.shape[1]) * value for k, value in scatter.items()}
    # A member of every cluster is among the sample, however small the cluster.
    firsts = [np.unique(solutions[k], return_index=True)[1] for k in candidates]
    sample = np.unique(np.concatenate([rng.permutation(len(features))[:_SAMPLE], *firsts]))
    some = features[sample] + rng.normal(0, 1e-6, (len(sample), features.shape[1]))
    distances = pdist(some)
    ranked, scores = np.sort(distances), {}
    for k in candidates:
        scores[k] = {
            **_indices(some, distances, ranked, solutions[k][sample]),
            "Krzanowski-Lai": abs(scaled[k - 1] - scaled[k]) / (abs(scaled[k] - scaled[k + 1]) + 1e-12),
            "Hartigan": scatter[k - 1] / scatter[k] - scatter[k] / scatter[k + 1],
            "eigengap": spectrum[k - 1] - spectrum[k],
        }
    votes: dict[int, list[str]] = {k: [] for k in candidates}
    for name in scores[candidates[0]]:
        votes[candidates[int(np.argmax([scores[k][name] for k in candidates]))]].append(name)
    return votes


@dataclass(frozen=True, eq=False)
class Transects:
    """Short straight lines over the boundary: a centre column, two ends (n, 2), and how alike it is to each.

    `common` is how alike any two columns are, on average.
    """

    centres: Array
    ends: Array
    similarity: Array
    common: float = 0.0

    @classmethod
    def of(cls, feet: Array, counts: sparse.csr_array, rng: np.random.Generator) -> Transects:
        known = np.flatnonzero(np.diff(counts.indptr))
        if len(known) < 4 * _LEAST_CENTRES:
            return cls(np.zeros(0, np.intp), np.zeros((0, 2), np.intp), np.zeros((0, 2)))
        tree = KDTree(feet[known])
        centres = rng.permutation(known)[:_CENTRES]
        around = int(
            max(
                np.median(tree.query_ball_point(feet[centres], _TRANSECT_MM, return_length=True)),
                min(40, len(known) // 2),
            )
        )
        ranks = np.unique(np.linspace(around // 3, around, _PER_CENTRE).astype(int))
        ahead = known[tree.query(feet[centres], ranks)[1]].ravel()
        centres = np.repeat(centres, len(ranks))
        miss, behind = tree.query(2 * feet[centres] - feet[ahead])
        straight = miss < 0.35 * lengths(feet[ahead] - feet[centres])
        centres, ends = centres[straight], np.column_stack([ahead, known[behind]])[straight]
        profiles = unit_rows(counts)
        similarity = np.zeros(ends.shape)
        for rows in np.split(np.arange(len(ends)), range(8192, len(ends), 8192)):
            own = profiles[centres[rows]]
            similarity[rows] = np.column_stack([own.multiply(profiles[end]).sum(axis=1) for end in ends[rows].T])
        return cls(centres, ends, similarity, float(np.square(profiles[known].mean(axis=0)).sum()))

    def weakest_border(self, clusters: Array) -> float:
        """The least contrast between two neighbouring clusters; NaN if no border is long enough to tell.

        Contrast is the share of their similarity that profiles lose across the border, against as long a step away from
        it. What the whole region has in common cannot be lost, so does not count. Contrast is 0 for one profile and for
        a steady gradient, and is taken as 0 unless it stands out from the noise.
        """
        own, there = clusters[self.centres], clusters[self.ends]
        crosses = there != own[:, None]
        used = crosses.sum(axis=1) == 1
        across = self.similarity[used][crosses[used]]
        beside = self.similarity[used][~crosses[used]]
        pair = np.sort([own[used], there[used][crosses[used]]], axis=0)
        borders = pair[0] * (clusters.max() + 1) + pair[1]
        contrasts = []
        perimeters = np.bincount(pair.ravel())
        for border in np.unique(borders):
            its = borders == border
            # The transects of one centre share its noise, and so count as one.
            losses = np.bincount(np.unique(self.centres[used][its], return_inverse=True)[1], (beside - across)[its])
            if len(losses) >= _LEAST_CENTRES and its.sum() >= _LEAST_BORDER * perimeters[pair[:, its]].min():
                clear = losses.mean() > _STANDARD_ERRORS * losses.std(ddof=1) / np.sqrt(len(losses))
                at_stake = max((beside[its] - self.common).sum(), _LEAST_OWN * beside[its].sum())
                contrasts.append(float(losses.sum() / at_stake) if clear else 0.0)
        return min(contrasts, default=np.nan)
