"""A tractogram's connectomes: for each atlas the matrices, the graph measures and the connectogram."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bmcr_app.connectivity.connectome_settings import ConnectomeSettings
from bmcr_app.io.bids.mri_outputs import ConnectomeFiles, DwiFiles
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import atomic
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.io.tables.matrices import column_keys, matrix_table
from bmcr_app.spaces.parcels import NODE_COLUMNS, node_labels, pull_back, too_many
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value, traits
from bmcr_app.workflows.parcellations import SpaceAtlases
from bmcr_app.workflows.registration import Route

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bmcr_app.connectivity.connectome import Connectome
    from bmcr_app.connectivity.graph_measures import ConnectomeGraph

_LEAST_STREAMLINES = 100
"""For each region."""
_MATRICES = {
    "count": ("streamlines", "Streamlines that end in both regions."),
    "probability": ("share", "Of one region's streamlines, those to the other: both ways' mean."),
    "length": ("mm", "Mean length of the streamlines that end in both regions, if there are any."),
}
_CONNECTOGRAM_DPI = 150


def _draw(connectome: Connectome, graph: ConnectomeGraph, abbreviations: dict[int, str]) -> Figure:
    from bmcr_app.report.networks import connectogram

    parcels = connectome.parcels
    labels = [f"{abbreviations.get(node.index) or node.name}_{node.hemisphere}" for node in parcels.nodes]
    measures = {name.title(): values for name, values in graph.nodes.items() if name != "module"}
    rings: dict[str, Any] = {"Volume": parcels.columns()["volume_mm3"], **measures}
    return connectogram(graph.edges, labels, rings)


class BuildConnectomes(ResumableInterface):
    """Count the streamlines between the regions of each atlas of one space, and measure the graphs."""

    version = 1

    class input_spec(Inputs):
        tractogram = File()
        mask = File()
        gradients_look_wrong = traits.Bool(mandatory=True, desc="the sidecars tell the group level")
        route = Value(Route)
        atlases = Value(SpaceAtlases)
        settings = Value(ConnectomeSettings)
        seed = traits.Int(mandatory=True)
        names = Value(Names)

    class output_spec(Results):
        connectomes = Value(dict[str, ConnectomeFiles], desc="by atlas")

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        from bmcr_app.connectivity.connectome import build_connectomes
        from bmcr_app.connectivity.graph_measures import analyse_connectome

        mask, pair = nifti.read_mask(inputs.mask), inputs.route.pair()
        parcellations, warnings = {}, []
        for atlas in inputs.atlases.files:
            parcels = pull_back(inputs.atlases.read(atlas), inputs.atlases.midline, pair, mask)
            if reason := too_many(parcels):
                warnings.append(f"{atlas} gets no connectome: {reason}.")
            else:
                parcellations[atlas] = parcels
        connectomes = build_connectomes(read_streamlines(inputs.tractogram), parcellations, inputs.settings.search_mm)

        written, thin = {}, []
        for atlas, connectome in connectomes.items():
            graph = analyse_connectome(connectome, inputs.settings.sparsity, inputs.seed)
            written[atlas] = self._write(inputs, record, atlas, connectome, graph)
            if connectome.joining < _LEAST_STREAMLINES * max(graph.whole["regions"], 1):
                thin.append(atlas)
        if thin:
            warnings.append(
                f"The connectome of {', '.join(thin)} in {inputs.route.space} rests on fewer than {_LEAST_STREAMLINES} "
                "streamlines per region, so its weak edges are noise. Raise streamlines under [tractography]."
            )
        return {"connectomes": written, "warnings": warnings}

    def _write(
        self, inputs: Any, record: Record, atlas: str, connectome: Connectome, graph: ConnectomeGraph
    ) -> ConnectomeFiles:
        from bmcr_app.connectivity.graph_measures import GRAPH_MEASURES, NODE_MEASURES, TOTALS

        where = {"space": inputs.route.space, "atlas": atlas}
        sources, reference = [inputs.tractogram, inputs.atlases.image(atlas)], DwiFiles(inputs.names).baseline
        shared = {"Parameters": {"connectome": inputs.settings}, "GradientsLookWrong": inputs.gradients_look_wrong}

        def about(text: str, **keys: Any) -> dict[str, Any]:
            return self.about(text, sources, reference, **shared, **keys)

        labels, matrices = node_labels(connectome.parcels.nodes), {}
        values = {"count": connectome.counts, "probability": connectome.probabilities, "length": connectome.lengths}
        for stat, (units, text) in _MATRICES.items():
            path = Output.CONNECTOME.path(inputs.names, **where, stat=stat)
            keys = about(f"{text} What was not imaged is n/a.", Units=units)
            matrices[stat] = record.write_table(path, *matrix_table(labels, values[stat]), keys)

        nodes = Output.CONNECTOME_NODES.path(inputs.names, **where)
        columns: dict[str, Any] = {**connectome.parcels.columns(), **graph.nodes}
        keys = about(f"The regions of {atlas} as nodes.", **column_keys(NODE_COLUMNS | NODE_MEASURES))
        record.write_table(nodes, list(columns), zip(*columns.values(), strict=True), keys)

        whole = Output.CONNECTOME_GRAPH.path(inputs.names, **where)
        keys = about(f"The connectome of {atlas} as a whole.", **column_keys(TOTALS | GRAPH_MEASURES))
        record.write_table(whole, list(graph.whole), [graph.whole.values()], keys)

        picture = Output.CONNECTOGRAM.path(inputs.names, **where)
        abbreviations = inputs.atlases.template.label_table(atlas).abbreviations
        with atomic(picture) as temporary:
            _draw(connectome, graph, abbreviations).savefig(temporary, dpi=_CONNECTOGRAM_DPI)
        record.keep(picture)
        record.describe(picture, about("The strongest edges, within a ring for each measure of the regions."))
        return ConnectomeFiles(matrices, nodes, whole, picture)
