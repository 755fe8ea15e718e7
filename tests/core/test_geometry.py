import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.binning import coarsen
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import ORIENTATIONS, Grid, orientation_matrix
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume

shapes = st.tuples(*[st.integers(1, 12)] * 3)
spacings = st.tuples(*[st.floats(0.004, 0.2)] * 3)


@pytest.mark.parametrize("code", ORIENTATIONS)
def test_nibabel_reads_each_orientation_as_it_was_stated(code):
    grid = Grid.of_sections((3, 4, 5), (0.05, 0.002, 0.001), (0, 0, 0), code)
    assert "".join(nib.aff2axcodes(grid.affine))[::-1] == code
    assert np.allclose(grid.spacing, (0.05, 0.002, 0.001))


@pytest.mark.parametrize("code", ["RRP", "RI", "XYZ", "RLS", ""])
def test_an_impossible_orientation_is_refused(code):
    with pytest.raises(DataError, match="not an orientation"):
        orientation_matrix(code)


@given(shapes, spacings, st.sampled_from(ORIENTATIONS), st.floats(0.01, 0.3))
def test_averaging_keeps_totals_and_centres(shape, spacing, code, target):
    grid = Grid.of_sections(shape, spacing, (1, 2, 3), code)
    fine = Volume(np.random.default_rng(0).random(shape), grid.affine)
    coarse = coarsen(fine, target)
    assert coarse.data.sum() * coarse.grid.voxel_volume == pytest.approx(fine.data.sum() * grid.voxel_volume, rel=1e-3)
    assert np.allclose(coarse.grid.centre, grid.centre)
    assert np.allclose(coarse.grid.spacing, np.maximum(spacing, target))


@given(shapes, spacings, st.sampled_from(ORIENTATIONS))
def test_turning_to_ras_moves_no_voxel(shape, spacing, code):
    grid = Grid.of_sections(shape, spacing, (1, 2, 3), code)
    turned = Volume(grid.points(), grid.affine).canonical()
    assert nib.aff2axcodes(turned.affine) == ("R", "A", "S")
    assert np.allclose(turned.data, turned.grid.points())


def test_tissue_is_told_from_the_dark_despite_a_saturated_spot():
    rng = np.random.default_rng(0)
    pixels = np.r_[rng.normal(20, 4, 6000), rng.normal(300, 40, 4000), np.full(50, 65535)]
    assert 40 < tissue_threshold(pixels) < 200
    assert tissue_threshold(rng.normal(300, 20, 5000)) == 0
