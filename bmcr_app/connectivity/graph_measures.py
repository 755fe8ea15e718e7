"""Graph measures of a connectome's strongest edges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import networkx as nx
import numpy as np

from bmcr_app.connectivity.connectome import Connectome, agreement, edges_of, within_hemispheres
from bmcr_app.core.geometry import Array
from bmcr_app.spaces.parcels import homologues

NODE_MEASURES = {
    "degree": "Number of edges that are kept.",
    "strength": "Sum of their probabilities.",
    "betweenness": "Share of other regions' shortest paths that pass through it; an edge is 1/probability long.",
    "clustering": "Share of the pairs of its neighbours that are joined.",
    "module": "Its community by the Louvain method, numbered from the largest.",
}
TOTALS = {
    "regions": "Regions that were imaged, each hemisphere's on its own.",
    "streamlines": "Streamlines in the tractogram.",
    "joining": "Those that join two different regions.",
    "hemispheres_pearson": "Correlation of the probabilities within the left hemisphere with those within the right.",
    "hemispheres_spearman": "The same, of their ranks.",
}
GRAPH_MEASURES = {
    "density": "Share of all pairs of imaged regions that are kept as edges.",
    "components": "Number of separate pieces.",
    "mean_clustering": "Mean of the regions' clustering.",
    "path_length": "Mean number of edges between two regions that are connected.",
    "efficiency": "Mean inverse of that number, over all pairs.",
    "modularity": "Weighted modularity of the communities.",
}


def threshold_proportional(matrix: Array, sparsity: float) -> Array:
    """Threshold a connectivity matrix proportionally, keeping its strongest edges.

    Parameters
    ----------
    matrix : ndarray, shape (regions, regions)
        Symmetric, and NaN for regions that were not imaged.
    sparsity : float
        The fraction of the measured pairs to keep. Edges that tie at the limit are all kept.

    Returns
    -------
    ndarray, shape (regions, regions)
        A copy in which the other edges are 0.
    """
    edges = edges_of(matrix)
    ranked = np.sort(edges[np.isfinite(edges)])[::-1]
    limit = ranked[max(round(sparsity * len(ranked)), 1) - 1] if len(ranked) else np.inf
    return np.where(matrix < limit, 0, matrix)


def measure_graph(matrix: Array, seed: int = 0) -> tuple[dict[str, Array], dict[str, float]]:
    """Compute the graph measures of a weighted, undirected network, with Louvain communities.

    Parameters
    ----------
    matrix : ndarray, shape (regions, regions)
        The edge weights. A region whose diagonal is NaN was not imaged, and is left out.
    seed : int
        For the Louvain method.

    Returns
    -------
    nodes : dict of str to ndarray, shape (regions,)
        The `NODE_MEASURES`.
    whole : dict of str to float
        The `GRAPH_MEASURES`.
    """
    imaged = np.flatnonzero(np.isfinite(matrix.diagonal()))
    nodes = {name: np.full(len(matrix), np.nan) for name in NODE_MEASURES}
    graph = nx.from_numpy_array(matrix[np.ix_(imaged, imaged)])
    if not graph.number_of_edges():
        nodes["degree"][imaged] = nodes["strength"][imaged] = 0
        return nodes, dict.fromkeys(GRAPH_MEASURES, np.nan)
    for *_, edge in graph.edges(data=True):
        edge["length"] = 1 / edge["weight"]
    modules = sorted(nx.community.louvain_communities(graph, seed=seed), key=lambda module: (-len(module), min(module)))
    found = (
        dict(graph.degree()),
        dict(graph.degree(weight="weight")),
        nx.betweenness_centrality(graph, weight="length"),
        nx.clustering(graph),
        {node: number for number, module in enumerate(modules, start=1) for node in module},
    )
    for name, values in zip(NODE_MEASURES, found, strict=True):
        nodes[name][imaged] = [values[node] for node in graph]
    steps = np.array([n for _, reached in nx.all_pairs_shortest_path_length(graph) for n in reached.values() if n])
    whole = (
        nx.density(graph),
        nx.number_connected_components(graph),
        nodes["clustering"][imaged].mean(),
        steps.mean(),
        (1 / steps).sum() / (len(graph) * (len(graph) - 1)),
        nx.community.modularity(graph, modules),
    )
    return nodes, dict(zip(GRAPH_MEASURES, map(float, whole), strict=True))


@dataclass(frozen=True, eq=False)
class ConnectomeGraph:
    """`edges` is the thresholded matrix. `nodes` has the `NODE_MEASURES`, and `whole` the `TOTALS` and the rest."""

    edges: Array
    nodes: Mapping[str, Array]
    whole: Mapping[str, float]


def analyse_connectome(connectome: Connectome, sparsity: float, seed: int = 0) -> ConnectomeGraph:
    """Threshold a connectome proportionally, take its graph measures, and compare its hemispheres.

    Parameters
    ----------
    connectome : Connectome
    sparsity : float
        The share of all pairs of imaged regions that are kept as edges. The hemispheres are compared in all pairs.
    seed : int
        For the Louvain method.

    Returns
    -------
    ConnectomeGraph
    """
    parcels, probabilities = connectome.parcels, connectome.probabilities
    edges = threshold_proportional(probabilities, sparsity)
    nodes, measures = measure_graph(edges, seed)
    symmetry = agreement(*within_hemispheres(probabilities, homologues(parcels.nodes)))
    totals = {
        "regions": int((parcels.voxels > 0).sum()),
        "streamlines": connectome.streamlines,
        "joining": connectome.joining,
        "hemispheres_pearson": symmetry["pearson"],
        "hemispheres_spearman": symmetry["spearman"],
    }
    return ConnectomeGraph(edges, nodes, totals | measures)
