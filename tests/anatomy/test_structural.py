import numpy as np
import pytest
from registration.phantoms import box, brain_mask, template

from bmcr_app.anatomy.bias_correction import correct_bias
from bmcr_app.anatomy.brain_extraction import mask_brain
from bmcr_app.core.errors import DataError
from bmcr_app.core.volume import Volume
from bmcr_app.io.images.nifti import read_mask, read_volume
from support import public_data


@pytest.mark.parametrize("size", [0.4, 1.0], ids=["mouse", "marmoset"])
def test_a_known_bias_is_removed(size):
    clean, brain = template(), brain_mask(box()).data
    bias = np.exp(box().points() @ [0.03, 0.02, -0.03])
    affine = np.diag([size, size, size, 1]) @ clean.affine
    corrected = correct_bias(Volume(clean.data * bias, affine), Volume(brain, affine))
    assert np.log(corrected.data[brain] / clean.data[brain]).std() < 0.3 * np.log(bias[brain]).std()
    assert corrected.data[brain].mean() == pytest.approx((clean.data * bias)[brain].mean(), rel=0.03)


@pytest.mark.parametrize("head", [False, True])
def test_the_brain_is_found_with_or_without_a_head(head):
    grid = box(0.5, (32, 38, 26))
    found, truth = mask_brain(template(grid, head=head)).data, brain_mask(grid).data
    assert 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.95


@pytest.mark.parametrize("contrast", ["T1W", "T2W"])
def test_the_brain_is_found_in_a_real_marmoset_head(contrast):
    folder = public_data("marmoset-mbm3")
    found = mask_brain(read_volume(folder / f"Pitt_marmoset.{contrast}.nii.gz")).data
    truth = read_mask(folder / "Pitt_marmoset.mask.nii.gz").data
    assert 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.92


def test_an_empty_mask_or_image_is_an_error():
    nothing = template().with_data(np.zeros(box().shape))
    with pytest.raises(DataError, match="empty"):
        correct_bias(template(), nothing)
    with pytest.raises(DataError, match="blank"):
        mask_brain(nothing)
