import json

import pytest

from support import ROOT


@pytest.fixture
def record(request):
    """Print a benchmark's figures, and keep them in benchmark-results/."""

    def write(**figures):
        folder = ROOT / "benchmark-results"
        folder.mkdir(exist_ok=True)
        text = json.dumps(figures, indent=2, default=float)
        (folder / f"{request.node.name}.json").write_text(text + "\n")
        print(f"\n{request.node.name} {text}")

    return write
