"""Draw img/graph.svg from the graph of a simulated subject. It needs Graphviz."""

import sys
import tempfile
from pathlib import Path

from bmcr_app.cli import app, tools

with tempfile.TemporaryDirectory() as top:
    bids, picture = f"{top}/bids", str(Path(__file__).parent / "img" / "graph.svg")
    dry_run = [bids, f"{top}/out", "participant", "--dry-run", "--write-graph", picture]
    sys.exit(tools.main(["simulate", bids, "--subjects", "1", "--pixel-size", "40"]) or app.main(dry_run))
