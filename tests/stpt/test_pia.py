import numpy as np
import pytest
from scipy import ndimage

from bmcr_app.stpt.levels import ChannelLevels
from bmcr_app.stpt.pia import Pia


@pytest.mark.parametrize(("top", "bottom"), [(-4, 12), (3, 60)])
def test_the_layer_follows_the_surface_across_the_squares_in_which_it_is_measured(top, bottom):
    tissue = np.hypot(*np.indices((900, 1000)) - np.array([420, 400])[:, None, None]) < 390
    depth = np.where(tissue, ndimage.distance_transform_edt(tissue), 1 - ndimage.distance_transform_edt(~tissue))
    layer = Pia(top, bottom, 0).mask(np.where(tissue, 300, 0), ChannelLevels(0, 300, 17), (0.004, 0.004))
    slack = 2 + 0.05 * np.abs(depth)  # OpenCV's distances are within 5% of Euclid's
    assert layer[(depth > top + slack) & (depth < bottom - slack)].all()
    assert not layer[(depth < top - slack) | (depth > bottom + slack)].any()
