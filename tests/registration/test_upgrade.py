"""Which of the registrations that bmcr-app 0.1.0 stored are kept."""

from types import SimpleNamespace

import pytest
from registration.phantoms import box, template

from bmcr_app.io.bids.names import Names
from bmcr_app.io.images.nifti import write_volume
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.workflows.engine import Workspace
from bmcr_app.workflows.registration import RegisterToTemplate


@pytest.mark.parametrize(
    ("spacing_mm", "least_jacobian", "engine", "is_kept"),
    [(1, 0.5, "fast", True), (2.5, 0.5, "fast", False), (1, 0.06, "fast", False), (2.5, 0.06, "ants", True)],
    ids=["sound", "coarse scan", "implausible", "by ANTs"],
)
def test_only_a_flawed_registration_is_done_again(tmp_path, spacing_mm, least_jacobian, engine, is_kept):
    write_volume(moving := tmp_path / "moving.nii", template(box(spacing_mm)))
    step = RegisterToTemplate(
        Workspace(tmp_path, tmp_path, tmp_path),
        tmp_path / "record.json",
        moving=moving,
        grid=box(1),
        settings=RegistrationSettings(engine),
        names=Names(tmp_path, {"sub": "01"}),
        spaces=("T2w", "Template"),
    )
    quality = {"JacobianMin": least_jacobian, "JacobianMax": 2, "Warnings": []}
    unchanged = SimpleNamespace(made_from=lambda *_: True, facts={"Quality": quality})
    assert step.adopting_version == step.version
    assert (step.from_release(step.given(), unchanged) is not None) == is_kept
