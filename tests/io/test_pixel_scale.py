import numpy as np
import pytest

from bmcr_app.core.errors import DataError
from bmcr_app.io.tiles.pixel_scale import UNSCALED, choose_scale
from support.axon_brains import imaged, light_of

COUNTS = imaged(light_of())[:, 4:6].reshape(3, -1).astype(float)


def scale_of(pixels):
    return choose_scale(list(pixels), float(np.nanmax(pixels)), pixels.dtype)


@pytest.mark.parametrize("dtype", ["i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("offset", [0, -10, 5000])
def test_whole_numbers_that_fit_stay_as_they_are(dtype, offset):
    """Noise around a dark level of 0 is no reason to stitch a stored brain again."""
    assert scale_of((COUNTS + offset).astype(dtype)) == (UNSCALED, [])


@pytest.mark.parametrize(
    ("gain", "offset", "dtype"),
    [
        *((gain, 0, "f4") for gain in (1e-12, 1 / 65535, 0.002, 0.1, 1000, 1e15)),
        (0.002, 1000, "f8"),
        (0.002, -0.5, "f4"),
        (1, -32768, "i2"),
        (1, -200, "i2"),
        (1, 10**6, "i4"),
        (300, 0, "u4"),
    ],
)
def test_any_range_keeps_its_noise_and_its_brightest_pixel_and_is_told(gain, offset, dtype):
    pixels = (COUNTS * gain + offset).astype(dtype)
    scale, notes = scale_of(pixels)
    back = (scale.counts(pixels, "here") / scale.factor + scale.shift - offset) / gain
    assert np.abs(back - COUNTS).max() < 1  # a twentieth of the tissue's noise
    assert f"× {scale.factor:g}" in notes[0]


def test_rounding_is_told_even_where_it_is_harmless():
    scale, notes = scale_of(COUNTS * 1.1)
    assert scale == UNSCALED
    assert "rounded to whole numbers" in notes[0]


def test_a_wild_pixel_saturates_and_one_that_is_no_number_is_black():
    pixels = (COUNTS / 500).astype("f4")
    pixels[1, :2] = 1e30, np.nan
    scale, _ = scale_of(pixels)
    counts = scale.counts(pixels, "here")
    assert counts[1, :2].tolist() == [65535, 0]
    assert np.percentile(counts[0], 95) > 30


def test_a_value_beyond_what_the_sample_promised_is_refused():
    with pytest.raises(DataError, match="here holds values up to 70000"):
        UNSCALED.counts(np.array([70_000]), "here")
