"""The parts of a subject's page for its connectomes, and their methods text."""

from __future__ import annotations

from collections.abc import Iterator

from bmcr_app.io.tables.matrices import read_matrix
from bmcr_app.io.tables.tabular import MISSING, read_table
from bmcr_app.report import networks
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.spaces.templates import main_atlas
from bmcr_app.workflows.connectome_jobs import ConnectomeJob
from bmcr_app.workflows.jobs import Space

_SHOWN = {
    "regions": "Regions",
    "joining": "Joining streamlines",
    "hemispheres_pearson": "Left with right, r",
    "hemispheres_spearman": "By rank",
    "components": "Pieces",
    "mean_clustering": "Clustering",
    "path_length": "Path length",
    "modularity": "Modularity",
}


def _row(job: ConnectomeJob, space: Space, atlas: str) -> list[str | Cell]:
    columns = read_table(job.file(space, atlas, "graph.tsv"), tuple(_SHOWN)).columns
    return [atlas, *(Cell.of(None if columns[name][0] == MISSING else float(columns[name][0])) for name in _SHOWN)]


def _pictures(job: ConnectomeJob, space: Space, atlas: str) -> list[Picture]:
    labels, matrix = read_matrix(job.file(space, atlas, "relmat.tsv", "probability"))
    circle = f"{atlas}: the strongest edges. A ring is darker where its measure is higher. Both sides should be alike."
    square = f"{atlas}: every edge. Left regions come first. White has no streamline, and grey was not imaged."
    return [
        Picture.stored(job.file(space, atlas, "connectogram.png"), circle),
        Picture.of(networks.matrix_figure(matrix, labels, "Probability"), square, photo=False),
    ]


def connectome_parts(job: ConnectomeJob) -> Iterator[Part]:
    for space in job.spaces:
        if not (atlases := job.record(space.name).facts["Atlases"]):
            continue
        main, table = main_atlas(space.template), [_row(job, space, atlas) for atlas in atlases]
        pictures = [] if space.tables_only else _pictures(job, space, main if main and main in atlases else atlases[0])
        yield Part(f"Connectomes in {space.name}", {}, pictures, [["Atlas", *_SHOWN.values()], *table])


def connectome_methods(job: ConnectomeJob) -> str:
    settings = job.run.config.connectome
    return (
        "For the structural connectome, each atlas was split at the midline and pulled back into the diffusion MRI. "
        f"A streamline joined the regions in which it ended, or the nearest within {settings.search_mm:g} mm. An "
        "edge's weight was the share of one region's streamlines that reached the other, averaged over both "
        f"directions. Graph measures were taken with NetworkX on the strongest {100 * settings.sparsity:g}% of pairs."
    )
