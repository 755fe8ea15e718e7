import pytest

import bmcr_app
from support import small_demo, study
from support.app import bmcr_app as command


@pytest.fixture(scope="session")
def script_run(tmp_path_factory):
    """The folder that holds `demo`, and how the script ended that ran its participant level."""
    top = tmp_path_factory.mktemp("api")
    small_demo.write_dataset(top)
    return top, small_demo.run_unguarded_script(top)


@pytest.fixture(scope="session")
def demo(script_run):
    """Only to be read."""
    top, done = script_run
    assert done.returncode == 0, done.stderr
    config = ("--config", top / "demo/sourcedata/demo.toml")
    command(top / "demo/sourcedata/raw", top / "demo", "--no-template", *config, level="group")
    return top / "demo"


@pytest.fixture(scope="session")
def boxes(tmp_path_factory):
    """Made-up outputs at known places, with two linked templates. Only to be read."""
    top = tmp_path_factory.mktemp("boxes")
    return bmcr_app.open_results(study.write_study(top / "out", top / "templates"))


@pytest.fixture
def subject(demo):
    return bmcr_app.open_results(demo).subject("02")


@pytest.fixture
def template(demo):
    return bmcr_app.open_results(demo).template("Phantom")
