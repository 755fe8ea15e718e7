import numpy as np
import pytest

from bmcr_app.connectivity import agreement, streamline_regions
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import IDENTITY


def test_scores_are_those_worked_out_by_hand():
    tracer, streamlines = np.array([3.0, 2, 1, 0, 0]), np.array([4.0, 0, 3, 2, 1])
    one = agreement.TracerAgreement(
        "voxel", tracer, streamlines, tracer > 0, streamlines > 1, np.array([1.0, 3, 5, 7, 10])
    )
    overall, *bands = (dict(zip(agreement.COLUMNS, row, strict=True)) for row in one.rows())
    assert [agreement.OUTCOMES.get(code) for code in one.outcomes] == [
        "both",
        "tracer alone",
        "both",
        "streamlines alone",
        None,
    ]
    expected = {"roc_auc": 4 / 6, "average_precision": (1 + 1 + 3 / 5) / 3, "distance_roc_auc": 1, "recall": 2 / 3}
    assert {name: overall[name] for name in expected} == pytest.approx(expected)
    assert [(band["false_positives"], band["false_negatives"]) for band in bands] == [
        (0, 0),
        (0, 1),
        (0, 0),
        (1, 0),
        (0, 0),
    ]
    assert np.isnan(bands[0]["roc_auc"])
    assert list(one.curve())[2] == ["voxel", 2, 0.5, 2 / 3, 2 / 3]


def test_streamlines_are_counted_once_in_each_region_of_each_side_and_untracked_ones_are_unknown():
    affine = np.eye(4)
    affine[0, 3] = -2.5
    labels = np.array([3, 2, 1, 1, 2, 3]).reshape(6, 1, 1)
    tracked, site = (
        Volume(np.reshape(values, (6, 1, 1)).astype("f4"), affine) for values in ([1] * 5 + [0], [1] + [0] * 5)
    )
    lines = Streamlines.of([np.linspace([-2.5, 0, 0], [end, 0, 0], 20) for end in (-1.5, 1.5)])
    density = tracked.with_data(np.reshape([0.5, 0.75, 0.5, 0.5, 0.25, 0], (6, 1, 1)))
    atlases = {"A": Atlas(Volume(labels, affine), {})}
    rows = streamline_regions.streamline_tables([lines], density, tracked, site, atlases, IDENTITY, 0)["A"]
    found = {(row[0], row[2]): dict(zip(streamline_regions.COLUMNS, row, strict=True)) for row in rows}
    order = [(3, "L"), (2, "L"), (1, "L"), (1, "R"), (2, "R")]
    assert [(found[key]["streamlines"], found[key]["endpoints"]) for key in order] == [
        (2, 2),
        (2, 1),
        (1, 0),
        (1, 0),
        (1, 1),
    ]
    assert [found[key]["share"] for key in order] == pytest.approx([0, 0.375, 0.25, 0.25, 0.125])
    assert np.isnan([found[3, "R"][name] for name in ("density", "streamlines")]).all()
