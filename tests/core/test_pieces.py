"""Components from runs, against SciPy's from pixels."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bmcr_app.core.pieces import label_pixels, marked_pixels


@given(st.integers(0, 999), st.integers(1, 40), st.integers(1, 40), st.sampled_from([0, 0.05, 0.4, 0.7, 1]))
def test_pixels_get_scipys_components_and_their_own_extents(seed, height, width, filled):
    rng = np.random.default_rng(seed)
    joined = (rng.random((height, 2 * width)) < filled)[:, ::2]
    some = joined & (rng.random(joined.shape) < 0.7)
    rows, columns = marked_pixels(some)
    np.testing.assert_array_equal((rows, columns), np.nonzero(some))
    members, extents = label_pixels(joined, rows, columns)
    expected, count = ndimage.label(joined, np.ones((3, 3)))
    assert len(extents) == count
    for member in np.unique(members):
        own = members == member
        np.testing.assert_array_equal(own, expected[rows, columns] == expected[rows[own][0], columns[own][0]])
        assert extents[member].tolist() == [np.ptp(rows[own]), np.ptp(columns[own])]


def test_a_line_stays_whole_across_the_bands_in_which_a_large_mask_is_searched():
    mask = np.eye(1500, dtype=bool)
    members, extents = label_pixels(mask, *marked_pixels(mask))
    assert (members.max(), extents.tolist()) == (0, [[1499, 1499]])
