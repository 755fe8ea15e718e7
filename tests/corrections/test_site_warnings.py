"""A stroke on the site silences only the warnings that it settles."""

import numpy as np
import pytest

from bmcr_app.workflows.tracer.site_warnings import SiteDoubts
from support import brains
from support.app import bmcr_app
from support.corrected import CONFIG, Study, feature, rectangle, write_features

NONE, TWO = [0, 0, 0, 0, 0], [1, 1, 0, 2, 0]


@pytest.mark.parametrize(
    ("doubts", "found", "final", "expected"),
    [
        (("tracer", None, (), (2,)), TWO, [1, 0, 0, 2, 0], ["2 injection sites were", "1 injection site(s) in the"]),
        (("tracer", None, (), (2,)), TWO, [1, 1, 0, 0, 2], []),
        (("tracer", None, (), (2,)), TWO, [0, 0, 0, 1, 0], ["1 injection site(s) in the"]),
        (("tracer", None, (), (2,)), TWO, NONE, ["The strokes on the injection site erase all"]),
        (("tracer", None, (), ()), NONE, NONE, ["No injection site was found"]),
        (("injection", None, (), ()), NONE, NONE, ["No injection site stands out"]),
        (("injection", None, (), ()), NONE, [0, 1, 0, 0, 0], []),
        (("injection", 3, (), ()), TWO, [1, 1, 1, 2, 0], ["[injection] sites is 3, but only 2 bright"]),
        (("injection", 2, (), ()), TWO, [1, 1, 0, 0, 0], ["[injection] sites is 2, but only 1 site"]),
        (("injection", 2, ((4,),), ()), TWO, [1, 0, 0, 2, 0], ["1 more bright region"]),
        (("injection", 3, ((4,),), ()), TWO, [1, 1, 0, 2, 3], []),
    ],
)
def test_what_still_holds_after_the_strokes(doubts, found, final, expected):
    warnings = SiteDoubts(*doubts).warnings(np.array(found), np.array(final))
    assert len(warnings) == len(expected) and all(map(str.startswith, warnings, expected))


@pytest.mark.exhaustive
def test_a_second_bright_region_is_named_until_it_is_drawn_as_a_site(tmp_path):
    study, brain = Study(tmp_path), brains.tiny_brain()
    brain[1:] = np.maximum(brain[1:], (0.8 * brain[1:, ..., ::-1]).astype(brain.dtype))  # a dimmer twin at column 139
    brains.write_sections(study.bids, brain)
    study.config.write_text(f"{CONFIG}[injection]\nsites = 1\n")

    def is_named(*strokes):
        if strokes:
            write_features(study.annotation("desc-injection_edits.geojson"), *strokes)
        bmcr_app(study.bids, study.out, "--config", study.config)
        return "1 more bright region" in (study.out / "sub-01.html").read_text()

    assert is_named()
    assert is_named(feature(7, "add", rectangle(40, 30, 80, 50)))
    assert not is_named(feature(4, "add", rectangle(120, 35, 160, 75), last_section=10))
