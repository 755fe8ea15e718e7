import re

import numpy as np
import pytest

from bmcr_app.core.errors import DataError
from bmcr_app.cortex.files.published import check_surface
from bmcr_app.cortex.files.surfaces import read_flat_surface
from bmcr_app.cortex.masks import prepare_tissues
from bmcr_app.cortex.surface_fit import share_in_cortex
from bmcr_app.io.images import nifti
from support import public_data


def test_the_published_marmoset_surface_is_told_its_shift_and_then_fits_both_hemispheres():
    folder, shift = public_data("marmoset-mbm3-surface"), np.array([0, -11.3, -9.7])
    surface, hemi = read_flat_surface(
        folder / "surfFS.lh.graymid.surf.gii", folder / "surfFS.lh.full.flat.patch.surf.gii"
    )
    classes = nifti.read_labels(public_data("marmoset-mbm3") / "TissueSeg6.nii.gz")
    tissues = prepare_tissues(*(classes.with_data(classes.data == index) for index in (1, 3)))
    with pytest.raises(DataError) as refusal:
        check_surface(surface.mesh.vertices, tissues, 0.0, hemi, "the surface")
    advised = re.search(r"--shift (\S+) (\S+) (\S+)", str(refusal.value)).groups()
    assert np.allclose(np.array(advised, float), shift, atol=0.15)
    moved = surface.moved(surface.mesh.vertices + shift)
    assert check_surface(moved.mesh.vertices, tissues, 0.0, hemi, "the surface") == []
    assert share_in_cortex(moved.mirrored(0.0).mesh.vertices, tissues, 0.0, "R") > 0.97
