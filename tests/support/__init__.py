"""What tests and benchmarks share."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("BMCR_TEST_DATA", ROOT.parent / "shared" / "data"))


def public_data(name):
    """A folder of public data, or a skip that says which one is absent."""
    if not (DATA / name).exists():
        pytest.skip(f"the public data set {name} is not in {DATA}")
    return DATA / name


def missed(reason):
    """Marks the test of a goal that is not met. It fails once the goal is, and on any error but an assertion's."""
    return pytest.mark.xfail(reason=f"goal missed: {reason}", raises=AssertionError, strict=True)
