import pytest

from bmcr_app.cli.tools import main
from bmcr_app.nets.model import load_model, shipped_model


@pytest.fixture(scope="session")
def tracer_model():
    return load_model(shipped_model("tracer"), "tracer")


@pytest.fixture(scope="session")
def cell_model():
    return load_model(shipped_model("cells"), "cells")


@pytest.fixture
def bmcr(capsys):
    """Run a command, and give its exit status and all that it printed."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run
