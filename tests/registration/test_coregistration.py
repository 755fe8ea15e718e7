"""The step that registers two images of one subject."""

import json

import numpy as np

from bmcr_app.core.binning import coarsen
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.workflows.coregistration import Coregister
from bmcr_app.workflows.engine import Workspace
from support.app import voxels

OFFSET = 1000


def test_an_image_that_is_levelled_for_the_fit_is_resampled_with_its_own_values(tmp_path):
    image = coarsen(make_phantom().mri, 0.3)
    brain = image.data > 0.5 * image.data.max()
    files = {"fixed": image.data, "fixed_mask": brain, "levelled": image.data, "moving": image.data + OFFSET}
    for name, data in files.items():
        nifti.write_volume(tmp_path / f"{name}.nii.gz", image.with_data(data))
    step = Coregister(
        Workspace(tmp_path / "bids", tmp_path, tmp_path / "work"),
        tmp_path / "record.json",
        **{name: tmp_path / f"{name}.nii.gz" for name in files},
        settings=RegistrationSettings(transform="rigid", search_poses=False, effort=0.1),
        seed=0,
        names=Names(tmp_path, {"sub": "01", "sample": "brain"}),
        spaces=("2PE", "dwi"),
        output=Output.BACKGROUND_CHANNEL,
        description="The background.",
        parameters={},
        warning_prefix="Microscopy",
    )
    resampled = step.execute()["resampled"]
    assert np.median(np.abs(voxels(resampled) - files["moving"])[brain]) < 0.02 * image.data.max()
    assert json.loads(sidecar_of(resampled).read_text())["Sources"][0] == "bids::moving.nii.gz"
