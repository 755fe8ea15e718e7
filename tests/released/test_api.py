"""The Python API reads what the released code stored, as it lies."""

import numpy as np
import pytest

import bmcr_app
from support import brains
from support.app import micr, points_of, rows_of, voxels
from support.released import WHOLE


def test_its_outputs_open_and_are_not_taken_for_unfinished(released_study, recwarn):
    out = released_study.out
    results = bmcr_app.open_results(out)
    subject = results.subject(WHOLE)
    assert np.array_equal(
        subject.image("density").dataobj, voxels(micr(out, "space-2PE_desc-tracer_density.nii.gz", WHOLE))
    )
    written = rows_of(micr(out, "space-Tiny_atlas-Areas_desc-tracer_connectivity.tsv", WHOLE))
    assert list(subject.regions(atlas="Areas")["density"]) == [float(row["density"]) for row in written]
    assert len(subject.profiles()) and len(results.group_table("quality")) == 2
    assert np.array_equal(subject.sections("tracer")[5], brains.tiny_brain(seed=1)[1, 5])
    assert subject.sections("mask")[brains.BUNDLE].mean() > 0.9
    in_template = points_of(micr(out, "space-Tiny_desc-injection_cells.tsv", WHOLE))
    assert subject.to_space(subject.cells(), "Tiny")[["x", "y", "z"]].to_numpy() == pytest.approx(in_template, abs=1e-4)
    assert not [one for one in recwarn if "outdated" in str(one.message)]
