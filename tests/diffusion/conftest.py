import pytest

from bmcr_app.diffusion.mrtrix_workdir import MrtrixWorkdir
from bmcr_app.simulate.phantom import make_phantom


@pytest.fixture
def workdir(tmp_path):
    (tmp_path / "workdir").mkdir()
    return MrtrixWorkdir(tmp_path / "workdir")


@pytest.fixture(scope="session")
def phantom():
    return make_phantom()
