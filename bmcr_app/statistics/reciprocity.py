"""Reciprocity: whether connections between injected areas are as strong one way as the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bmcr_app.core.geometry import Array
from bmcr_app.core.injections import Kind
from bmcr_app.statistics import permutation, spatial_tests
from bmcr_app.statistics.findings import BEYOND_DISTANCE, PASSED_BY_DISTANCE, Finding
from bmcr_app.statistics.matrices import between_areas
from bmcr_app.statistics.patterns import mirrored_sites
from bmcr_app.statistics.permutation import Permuter
from bmcr_app.statistics.regional import RegionMatrices

RECIPROCITY_COLUMNS = {
    "injected": "An injected area.",
    "other": "Another injected area.",
    "there": "The other area's mean share of the label after injections into the first.",
    "back": "The first area's mean share after injections into the other.",
    "distance_mm": "Between the mean centres of their injections.",
}
_QUESTION = "Are strong connections strong both ways?"


@dataclass(frozen=True, eq=False)
class AreaConnections:
    """`weights` has the mean share of the label in each area (column) after injections into each (row)."""

    kind: Kind
    names: Sequence[str]
    weights: Array
    distances_mm: Array

    @property
    def both_ways(self) -> Array:
        """There and back (2, pairs), for each two areas."""
        above = np.triu_indices(len(self.names), 1)
        return np.array([self.weights[above], self.weights.T[above]])

    @property
    def rows(self) -> list[dict[str, object]]:
        """With the `RECIPROCITY_COLUMNS`."""
        return [
            {
                "injected": self.names[i],
                "other": self.names[j],
                "there": self.weights[i, j],
                "back": self.weights[j, i],
                "distance_mm": self.distances_mm[i, j],
            }
            for i, j in zip(*np.triu_indices(len(self.names), 1), strict=True)
        ]


def area_connections(regional: RegionMatrices, midline: float) -> AreaConnections:
    """The directed, edge-complete connectivity matrix among the injected areas, within the injected hemisphere.

    Parameters
    ----------
    regional : RegionMatrices
        Of anterograde or retrograde injections.
    midline : float
        The x of the plane between the hemispheres, in mm.

    Returns
    -------
    AreaConnections
        Several injections into one area are averaged, and so are their centres.
    """
    injected = list(regional.areas.values())
    areas, weights = between_areas(regional.matrices["share"], injected)
    sites = np.ma.masked_invalid(mirrored_sites(regional.injections, midline))
    centres = np.array([sites[np.equal(injected, area)].mean(axis=0).filled(np.nan) for area in areas]).reshape(-1, 3)
    return AreaConnections(regional.kind, [regional.names[area] for area in areas], weights, cdist(centres, centres))


def reciprocity_tests(connections: AreaConnections, permuter: Permuter) -> list[Finding]:
    """The rank correlation of the two directions: beyond the distance between the areas, and plain."""
    beyond = spatial_tests.reciprocity_test(connections.weights, connections.distances_mm, permuter)
    plain = permutation.reciprocity_test(connections.weights, permuter)
    return [
        Finding(_QUESTION, connections.kind, "share", BEYOND_DISTANCE, beyond),
        Finding(_QUESTION, connections.kind, "share", "targets shuffled", plain, PASSED_BY_DISTANCE),
    ]
