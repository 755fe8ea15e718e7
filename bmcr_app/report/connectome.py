"""The part of a subject's page for its structural connectomes, and their methods text."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from bmcr_app.connectivity.connectome_settings import ConnectomeSettings
from bmcr_app.io.bids.mri_outputs import ConnectomeFiles
from bmcr_app.io.tables.matrices import read_matrix
from bmcr_app.io.tables.tabular import MISSING, read_table
from bmcr_app.report import networks
from bmcr_app.report.links import file_link
from bmcr_app.report.page import Cell, Part, Picture

_HEADINGS = {
    "regions": "Regions",
    "joining": "Connecting streamlines",
    "hemispheres_pearson": "Left and right, Pearson r",
    "hemispheres_spearman": "Left and right, Spearman ρ",
    "components": "Connected components",
    "mean_clustering": "Clustering coefficient",
    "path_length": "Path length",
    "modularity": "Modularity",
}


def _cells(graph: Path) -> list[Cell]:
    columns = read_table(graph, tuple(_HEADINGS)).columns
    values = (columns[name][0] for name in _HEADINGS)
    return [Cell.of(None if value == MISSING else float(value)) for value in values]


def _pictures(atlas: str, files: ConnectomeFiles) -> list[Picture]:
    labels, matrix = read_matrix(files.matrices["probability"])
    circle = (
        f"The strongest connections between regions of the atlas {atlas}. Each ring shows one measure of the regions, "
        "darker where it is higher. The two hemispheres should look alike."
    )
    square = (
        f"The connection probabilities of all regions of {atlas}, with the left hemisphere first. White means that no "
        "streamline was found, and grey that the region was not imaged."
    )
    table = file_link(files.matrices["probability"])
    return [
        Picture.stored(files.connectogram, circle).leading_to(table),
        Picture.of(networks.matrix_figure(matrix, labels, "Probability"), square, photo=False).leading_to(table),
    ]


def connectome_part(space: str, connectomes: Mapping[str, ConnectomeFiles], pictured: str | None) -> Part:
    """A row for each atlas, and pictures of the `pictured` one; or of the first, if that has no connectome."""
    rows: list[list[str | Cell]] = [
        [Cell(atlas, link=file_link(files.graph)), *_cells(files.graph)] for atlas, files in connectomes.items()
    ]
    part = Part(f"Connectomes in {space}", table=[["Atlas", *_HEADINGS.values()], *rows])
    if pictured:
        atlas = pictured if pictured in connectomes else next(iter(connectomes))
        part.pictures = _pictures(atlas, connectomes[atlas])
    return part


def connectome_methods(settings: ConnectomeSettings) -> str:
    return (
        "For the structural connectome, each atlas was split at the midline and transformed to the diffusion MRI. Each "
        f"end of a streamline was assigned to the region that held it, or the nearest within {settings.search_mm:g} "
        "mm. The weight of an edge was the fraction of one region's streamlines that reached the other, averaged over "
        f"both directions. Graph measures were computed with NetworkX on the strongest {100 * settings.sparsity:g}% of "
        "region pairs."
    )
