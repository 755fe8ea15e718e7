import pytest
from cortex.shapes import install_brain

from bmcr_app.cortex.files import store
from bmcr_app.cortex.files.build import build_flatmaps
from bmcr_app.cortex.settings import FlatmapSettings


@pytest.fixture(scope="session")
def ball(tmp_path_factory):
    """A template of two spherical hemispheres, with its own flattening. Tests must not change it."""
    template = install_brain(tmp_path_factory.mktemp("templates"))
    build_flatmaps(template, FlatmapSettings(size=(140, 120, 20)))
    return template


@pytest.fixture(scope="session")
def ball_flatmaps(ball):
    return {hemi: files.load() for hemi, files in store.hemispheres(ball).items()}
