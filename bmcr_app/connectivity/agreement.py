"""Tractography held against tracer, which is taken as the truth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.ratios import ratio

COLUMNS = {
    "level": "voxel, or the atlas whose regions are compared.",
    "distance": "all, or the band of distances from the injection that the row is for.",
    "from_mm": "The least distance from the injection's centre.",
    "to_mm": "The greatest.",
    "count": "Voxels or regions compared. The injection site and what either method did not cover are left out.",
    "with_tracer": "Those that the tracer reaches.",
    "pearson": "Correlation of the two signals.",
    "spearman": "Correlation of their ranks.",
    "roc_auc": "Area under the ROC curve, with the streamline signal as the score.",
    "average_precision": "Area under the precision-recall curve.",
    "distance_roc_auc": "Area under the ROC curve with nearness to the injection as the score: the baseline to beat.",
    "false_positives": "Reached by streamlines alone.",
    "false_negatives": "Reached by tracer alone.",
    "precision": "The share of those reached by streamlines that have tracer.",
    "recall": "The share of those with tracer that streamlines reach.",
}
CURVE_COLUMNS = {
    "level": COLUMNS["level"],
    "threshold": "The streamline signal from which a voxel or region counts as reached.",
    "false_positive_rate": "The share of those without tracer that are reached.",
    "recall": COLUMNS["recall"],
    "precision": COLUMNS["precision"],
}
OUTCOMES = {1: "both", 2: "streamlines alone", 3: "tracer alone"}
_BANDS = 5
_CURVE_POINTS = 200


@dataclass(frozen=True, eq=False)
class TracerAgreement:
    """One value for each voxel or region. `has_tracer` and `has_streamlines` say which count as reached."""

    level: str
    tracer: Array
    streamlines: Array
    has_tracer: Array
    has_streamlines: Array
    distance_mm: Array

    @property
    def outcomes(self) -> Array:
        """Keys of `OUTCOMES`, or 0 for neither."""
        return np.array([0, 2, 3, 1], np.uint8)[self.has_streamlines + 2 * self.has_tracer]

    def _scores(self, chosen: Array) -> list[Any]:
        from scipy import stats
        from sklearn.metrics import average_precision_score, roc_auc_score

        tracer, streamlines, truth = self.tracer[chosen], self.streamlines[chosen], self.has_tracer[chosen]
        correlations, areas = [np.nan] * 2, [np.nan] * 3
        if len(truth) > 2 and np.ptp(tracer) > 0 and np.ptp(streamlines) > 0:
            correlations = [np.corrcoef(tracer, streamlines)[0, 1], stats.spearmanr(tracer, streamlines).statistic]
        if 0 < truth.sum() < len(truth):
            nearness = roc_auc_score(truth, -self.distance_mm[chosen])
            areas = [roc_auc_score(truth, streamlines), average_precision_score(truth, streamlines), nearness]
        _, both, false, missed = np.bincount(self.outcomes[chosen], minlength=4).tolist()
        rates = [ratio(both, whole) for whole in (both + false, both + missed)]
        return [len(truth), both + missed, *correlations, *areas, false, missed, *rates]

    def rows(self) -> Iterator[list[Any]]:
        """With the `COLUMNS`: all together, and then five equally wide bands of distance."""
        edges = np.linspace(0, self.distance_mm.max(initial=0), _BANDS + 1)
        yield [self.level, "all", 0.0, edges[-1], *self._scores(np.ones(len(self.tracer), bool))]
        bands = np.digitize(self.distance_mm, edges[1:-1])
        for band, (near, far) in enumerate(pairwise(edges)):
            yield [self.level, f"band{band + 1}", near, far, *self._scores(bands == band)]

    def curve(self) -> Iterator[list[Any]]:
        """Rows with the `CURVE_COLUMNS`, by falling threshold; none unless some have tracer and some have not."""
        from sklearn.metrics import roc_curve

        positives, negatives = self.has_tracer.sum(), (~self.has_tracer).sum()
        if positives and negatives:
            false, true, thresholds = roc_curve(self.has_tracer, self.streamlines, drop_intermediate=False)
            for i in np.unique(np.geomspace(1, len(true) - 1, _CURVE_POINTS).round().astype(int)):
                precision = true[i] * positives / (true[i] * positives + false[i] * negatives)
                yield [self.level, float(thresholds[i]), false[i], true[i], precision]
