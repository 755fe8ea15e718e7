import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

TESTS = Path(__file__).parent
LONGEST_FIRST = (
    "app/test_simulated.py",
    "app/test_manual.py",
    "released",
    "explorer",
    "histology",
    "app",
    "nets",
    "diffusion",
)
SHORTEST_LAST = ("spaces", "stpt", "io", "core")
SHARE_A_FIXTURE = ("corrections", "api", "cortex", "explorer", "group", "parcellation", "released")
IN_MEMORY = Path("/dev/shm")
ROOM_BYTES = 8e9


def pytest_configure(config):
    """The studies are many small files, which a disk is slow to delete. Benchmarks keep to the disk that they time."""
    has_room = IN_MEMORY.is_dir() and shutil.disk_usage(IN_MEMORY).free > ROOM_BYTES
    is_benchmark = any("benchmarks" in argument for argument in config.args)
    if has_room and not is_benchmark and not os.statvfs(IN_MEMORY).f_flag & os.ST_NOEXEC:
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", str(IN_MEMORY))


def pytest_collection_modifyitems(config, items):
    """So that parallel workers end together, and each simulated brain is made by one of them only."""
    order, ranks = (*LONGEST_FIRST, "others", *SHORTEST_LAST), {}
    for item in items:
        file = item.path.relative_to(TESTS).as_posix()
        folder = file.partition("/")[0]
        item.add_marker(pytest.mark.xdist_group(folder if folder in SHARE_A_FIXTURE else file))
        ranks[item] = order.index(next(name for name in (file, folder, "others") if name in order))
    if hasattr(config, "workerinput"):
        items.sort(key=ranks.get)


@pytest.fixture(scope="session", autouse=True)
def own_templateflow_home(tmp_path_factory):
    """Keep the developer's own templates out of every test."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(tmp_path_factory.mktemp("home") / "templateflow"))
        yield
