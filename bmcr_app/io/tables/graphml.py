"""Directed networks as GraphML, which Cytoscape, Gephi, igraph and NetworkX read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bmcr_app.io.files import atomic


def write_graphml(
    path: Path, nodes: Mapping[str, Mapping[str, Any]], edges: Iterable[tuple[str, str, Mapping[str, Any]]]
) -> None:
    """Nodes and edges come with their attributes."""
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(nodes.items())
    graph.add_edges_from(edges)
    with atomic(path) as temporary, temporary.open("wb") as stream:
        nx.write_graphml(graph, stream, named_key_ids=True)
