"""The part of a subject's page for its structural connectomes, and their methods text."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from bmcr_app.connectivity.connectome_settings import ConnectomeSettings
from bmcr_app.io.bids.mri_outputs import ConnectomeFiles
from bmcr_app.io.tables.matrices import read_matrix
from bmcr_app.io.tables.tabular import MISSING, read_table
from bmcr_app.report import networks
from bmcr_app.report.page import Cell, Part, Picture

_HEADINGS = {
    "regions": "Regions",
    "joining": "Joining streamlines",
    "hemispheres_pearson": "Left with right, r",
    "hemispheres_spearman": "By rank",
    "components": "Pieces",
    "mean_clustering": "Clustering",
    "path_length": "Path length",
    "modularity": "Modularity",
}


def _cells(graph: Path) -> list[Cell]:
    columns = read_table(graph, tuple(_HEADINGS)).columns
    values = (columns[name][0] for name in _HEADINGS)
    return [Cell.of(None if value == MISSING else float(value)) for value in values]


def _pictures(atlas: str, files: ConnectomeFiles) -> list[Picture]:
    labels, matrix = read_matrix(files.matrices["probability"])
    circle = f"{atlas}: the strongest edges. A ring is darker where its measure is higher. Both sides should be alike."
    square = f"{atlas}: every edge. Left regions come first. White has no streamline, and grey was not imaged."
    return [
        Picture.stored(files.connectogram, circle),
        Picture.of(networks.matrix_figure(matrix, labels, "Probability"), square, photo=False),
    ]


def connectome_part(space: str, connectomes: Mapping[str, ConnectomeFiles], pictured: str | None) -> Part:
    """A row for each atlas, and pictures of the `pictured` one; or of the first, if that has no connectome."""
    rows: list[list[str | Cell]] = [[atlas, *_cells(files.graph)] for atlas, files in connectomes.items()]
    part = Part(f"Connectomes in {space}", table=[["Atlas", *_HEADINGS.values()], *rows])
    if pictured:
        atlas = pictured if pictured in connectomes else next(iter(connectomes))
        part.pictures = _pictures(atlas, connectomes[atlas])
    return part


def connectome_methods(settings: ConnectomeSettings) -> str:
    return (
        "For the structural connectome, each atlas was split at the midline and pulled back into the diffusion MRI. "
        f"A streamline joined the regions in which it ended, or the nearest within {settings.search_mm:g} mm. An "
        "edge's weight was the share of one region's streamlines that reached the other, averaged over both "
        f"directions. Graph measures were taken with NetworkX on the strongest {100 * settings.sparsity:g}% of pairs."
    )
