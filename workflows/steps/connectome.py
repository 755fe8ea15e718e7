"""A tractogram's connectomes: for each atlas the matrices, the graph measures and the connectogram."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bmcr_app.io.files import atomic
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.io.tables.matrices import column_keys, matrix_table
from bmcr_app.spaces.parcels import NODE_COLUMNS, homologues, node_labels, pull_back, too_many
from bmcr_app.workflows.connectome_jobs import ConnectomeJob
from bmcr_app.workflows.jobs import Space
from bmcr_app.workflows.records import Record

if TYPE_CHECKING:
    from bmcr_app.connectivity.connectome import Connectome

_LEAST_STREAMLINES = 100
"""For each region."""
_SUMMARY = {
    "regions": "Regions that were imaged, each hemisphere's on its own.",
    "streamlines": "Streamlines in the tractogram.",
    "joining": "Those that join two different regions.",
    "hemispheres_pearson": "Correlation of the probabilities within the left hemisphere with those within the right.",
    "hemispheres_spearman": "The same, of their ranks.",
}


def _write(job: ConnectomeJob, record: Record, space: Space, atlas: str, found: Connectome) -> dict[str, Any]:
    """Returns the row of `graph.tsv`."""
    from bmcr_app.connectivity import graph_measures as graph
    from bmcr_app.connectivity.connectome import agreement, within_hemispheres
    from bmcr_app.report.networks import connectogram

    parcels, probabilities, dwi = found.parcels, found.probabilities, job.source
    labels, sources = node_labels(parcels.nodes), [dwi.tractogram, space.template.atlases[atlas][0]]

    def about(text: str, **keys: Any) -> dict[str, Any]:
        wrong = dwi.record("preprocess").facts.get("GradientsLookWrong", False)
        return job.about(
            text, sources, dwi.files.baseline, Parameters=("connectome",), GradientsLookWrong=wrong, **keys
        )

    for stat, matrix, units, text in (
        ("count", found.counts, "streamlines", "Streamlines that end in both regions."),
        ("probability", probabilities, "share", "Of one region's streamlines, those to the other: both ways' mean."),
        ("length", found.lengths, "mm", "Mean length of the streamlines that end in both regions, if there are any."),
    ):
        keys = about(f"{text} What was not imaged is n/a.", Units=units)
        record.write_table(job.file(space, atlas, "relmat.tsv", stat), *matrix_table(labels, matrix), keys)

    kept = graph.threshold_proportional(probabilities, job.run.config.connectome.sparsity)
    nodes, whole = graph.measure_graph(kept, job.run.seed)
    columns: dict[str, Any] = {**parcels.columns(), **nodes}
    keys = about(f"The regions of {atlas} as nodes.", **column_keys(NODE_COLUMNS | graph.NODE_MEASURES))
    record.write_table(job.file(space, atlas, "nodes.tsv"), list(columns), zip(*columns.values(), strict=True), keys)

    sides = agreement(*within_hemispheres(probabilities, homologues(parcels.nodes)))
    counted = (int((parcels.voxels > 0).sum()), found.streamlines, found.joining, sides["pearson"], sides["spearman"])
    row = dict(zip(_SUMMARY, counted, strict=True)) | whole
    keys = about(f"The connectome of {atlas} as a whole.", **column_keys(_SUMMARY | graph.GRAPH_MEASURES))
    record.write_table(job.file(space, atlas, "graph.tsv"), list(row), [row.values()], keys)

    short = space.template.label_table(atlas).abbreviations
    names = [f"{short.get(node.index) or node.name}_{node.hemisphere}" for node in parcels.nodes]
    rings = {"Volume": columns["volume_mm3"]} | {name.title(): nodes[name] for name in nodes if name != "module"}
    with atomic(path := job.file(space, atlas, "connectogram.png")) as temporary:
        connectogram(kept, names, rings).savefig(temporary, dpi=150)
    record.keep(path)
    record.describe(path, about("The strongest edges, within a ring for each measure of the regions."))
    return row


def build_connectomes(job: ConnectomeJob, space: Space) -> None:
    """The tractogram is read once for all atlases of a space."""
    record, dwi, template, settings = job.record(space.name), job.source, space.template, job.run.config.connectome
    tracked = dwi.digests("preprocess", "tractogram")
    if record.is_current(tracked, dwi.journey(space), template.atlases, template.midline, settings, job.run.seed):
        return
    from bmcr_app.connectivity.connectome import Connectome

    mask, pair, connectomes, warnings = nifti.read_mask(dwi.files.mask), dwi.transforms(space), {}, []
    for atlas in template.atlases:
        parcels = pull_back(template.atlas(atlas), template.midline, pair, mask)
        if reason := too_many(parcels):
            warnings.append(f"{atlas} gets no connectome: {reason}.")
        else:
            connectomes[atlas] = Connectome(parcels, settings.search_mm)
    for batch in read_streamlines(dwi.tractogram) if connectomes else ():
        ends, lengths = batch.ends, batch.lengths
        for found in connectomes.values():
            found.add(ends, lengths)
    rows = {atlas: _write(job, record, space, atlas, found) for atlas, found in connectomes.items()}
    if thin := [atlas for atlas, row in rows.items() if row["joining"] < _LEAST_STREAMLINES * max(row["regions"], 1)]:
        warnings.append(
            f"The connectome of {', '.join(thin)} in {space.name} rests on fewer than {_LEAST_STREAMLINES} streamlines "
            "a region, so its weak edges are chance. Raise streamlines under [tractography]."
        )
    record.save(Atlases=list(rows), Warnings=warnings)
