import pytest

from support import corrected


@pytest.fixture(scope="session")
def processed(tmp_path_factory):
    return corrected.processed_study(tmp_path_factory.mktemp("corrections"))


@pytest.fixture
def study(processed, tmp_path):
    """A copy that a test may change."""
    return processed.copy(tmp_path)


@pytest.fixture
def client(study):
    with corrected.editing(study.bids, study.out) as asking:
        yield asking
