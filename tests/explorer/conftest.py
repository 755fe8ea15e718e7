import shutil

import pytest

from support import study
from support.browser import LAPTOP, Tab, chromium, serving
from support.fuller_study import write_fuller_study


@pytest.fixture(scope="session")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("explorer")
    return study.write_study(folder / "out", folder / "templates")


@pytest.fixture
def own_out(out, tmp_path):
    """A copy that a test may spoil."""
    return shutil.copytree(out, tmp_path / "out")


@pytest.fixture(scope="module")
def out_to_serve(out):
    """A module may put another folder in its place."""
    return out


@pytest.fixture(scope="module")
def url(out_to_serve):
    with serving(out_to_serve) as address:
        yield address


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def window(browser):
    return browser.new_context(viewport=LAPTOP)


@pytest.fixture(scope="module")
def _shared_tab(window, url):
    return Tab(window, url)


@pytest.fixture
def tab(_shared_tab):
    """One page for a module's tests, since each new address sets the whole view. None of them may raise an error."""
    _shared_tab.page.evaluate("document.activeElement.blur()")
    yield _shared_tab
    errors, _shared_tab.errors[:] = _shared_tab.errors + _shared_tab.problems, []
    _shared_tab.page.evaluate("document.querySelector('#notices').replaceChildren()")
    assert not errors


@pytest.fixture(scope="session")
def fuller_out(out, tmp_path_factory):
    return write_fuller_study(out, tmp_path_factory.mktemp("fuller") / "out")
