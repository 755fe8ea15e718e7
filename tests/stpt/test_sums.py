"""The 50 µm sums of a section against a dense product of the bins' shares."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.core.binning import area_weights
from bmcr_app.core.geometry import Grid
from bmcr_app.stpt.sums import SectionSums, native_grid

PIXEL_MM = st.sampled_from([0.001385, 0.005, 0.013, 0.04, 0.05, 0.08])


@given(st.integers(0, 999), st.integers(2, 150), st.integers(1, 90), PIXEL_MM, PIXEL_MM)
def test_blocks_and_single_pixels_add_up_to_area_averages(seed, height, width, row_mm, column_mm):
    rng, canvas = np.random.default_rng(seed), Grid((1, height, width), np.diag([0.05, row_mm, column_mm, 1]))
    image = rng.integers(0, 4000, (height, width), np.uint16) * (rng.random((height, width)) < 0.3)
    down, across = (area_weights(canvas, native_grid(canvas), axis).toarray() for axis in (1, 2))
    sums, cut = SectionSums(canvas, 3), rng.integers(1, height)
    for top, part in ((0, image[:cut]), (cut, image[cut:])):
        sums.add(top, 0, (part, 0 * part, 0 * part))
        rows, columns = np.nonzero(part)
        sums.add_pixels(rows + top, columns, {1: part[rows, columns], 2: 2.0})
    expected = [down @ layer @ across.T for layer in (image, image, 2 * (image > 0))]
    np.testing.assert_allclose(sums.sums, expected, rtol=1e-5)
