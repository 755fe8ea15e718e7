"""Patterns by region, in an atlas that numbers left and right apart as BMCR's does."""

import numpy as np
import pytest

from bmcr_app.core.injections import Injection
from bmcr_app.statistics.patterns import region_patterns, similarity_matrices
from bmcr_app.statistics.regional import MEASURES, RegionValues, region_matrices

MIDLINE_REGION = 9
SHARES = {("01", "L"): (0.6, 0, 0.3, 0.1), ("02", "L"): (0.6, 0, 0.3, 0.1), ("03", "R"): (0, 0.9, 0, 0.1)}


@pytest.mark.parametrize(("right_ids", "across"), [((1, 2, 3), 0.01 / np.sqrt(0.46 * 0.82)), ((4, 5, 6), np.nan)])
def test_left_and_right_injections_are_not_judged_by_the_midline_alone(right_ids, across):
    ids, tables = {"L": (1, 2, 3, MIDLINE_REGION), "R": (*right_ids, MIDLINE_REGION)}, {}
    regions = [(index, side) for side in "LR" for index in ids[side]]
    for (subject, side), shares in SHARES.items():
        values = dict.fromkeys(MEASURES["anterograde"], dict.fromkeys(regions, 1))
        values["share"] = dict.fromkeys(regions, 0) | {(i, side): one for i, one in zip(ids[side], shares, strict=True)}
        tables[Injection(f"sub-{subject}", "anterograde", subject, side, None)] = RegionValues(values, 0)
    [regional] = region_matrices("Areas", tables, {})
    [similarity] = similarity_matrices(region_patterns(list(tables), {"anterograde": regional}, ["ipsi"])).values()
    assert similarity.values["cosine"][0] == pytest.approx([1, 1, across], nan_ok=True)
    assert regional.sides_differ == np.isnan(across)
