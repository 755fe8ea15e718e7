"""The connectome of real marmoset fibre peaks, against MRtrix3."""

import resource
import time

import numpy as np

from bmcr_app.connectivity.connectome import Connectome, agreement, within_hemispheres
from bmcr_app.connectivity.graph_measures import measure_graph, threshold_proportional
from bmcr_app.diffusion.mrtrix import mrtrix
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.report.networks import connectogram
from bmcr_app.spaces.parcels import homologues, node_labels, pull_back
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import IDENTITY
from support.fibres import real_areas, real_peaks, real_tractogram


def children_s():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def test_paxinos_areas_of_real_fibres(record, tmp_path):
    tractogram, peaks = real_tractogram(tmp_path, 200_000), real_peaks()
    parcels = pull_back(Atlas(*real_areas()), 0.0, IDENTITY, peaks.with_data(np.ones(peaks.grid.shape, bool)))
    start, found = time.process_time(), Connectome(parcels, 0.6)
    for batch in read_streamlines(tractogram):
        found.add(batch.ends, batch.lengths)
    counted, kept = time.process_time(), threshold_proportional(found.probabilities, 0.2)
    nodes, whole = measure_graph(kept)
    seconds = {"counting_cpu_s": counted - start, "graph_cpu_s": time.process_time() - counted}

    nifti.write_volume(tmp_path / "nodes.nii", parcels.numbers)
    start, words = children_s(), ("-assignment_radial_search", 0.6, "-symmetric", "-zero_diagonal")
    mrtrix("tck2connectome", tractogram, tmp_path / "nodes.nii", tmp_path / "theirs.csv", *words)
    seconds["mrtrix_cpu_s"] = children_s() - start
    unlike = np.abs(np.nan_to_num(found.counts) - np.loadtxt(tmp_path / "theirs.csv", delimiter=",")).sum() / 2
    sides = agreement(*within_hemispheres(found.probabilities, homologues(parcels.nodes)))
    rings = {"Volume": parcels.voxels, **{name.title(): values for name, values in list(nodes.items())[:4]}}
    connectogram(kept, node_labels(parcels.nodes), rings).savefig(tmp_path / "connectogram.png", dpi=100)
    record(nodes=len(kept), joining=found.joining, unlike_mrtrix=unlike, hemispheres=sides, **whole, **seconds)
    assert unlike < 1e-3 * found.joining
