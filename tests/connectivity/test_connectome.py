"""Connectomes, against streamlines placed by hand, MRtrix3 and small graphs whose measures are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcr_app.connectivity.connectome import Connectome, agreement, within_hemispheres
from bmcr_app.connectivity.graph_measures import measure_graph, threshold_proportional
from bmcr_app.core.geometry import ORIENTATIONS, Grid, orientation_matrix
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.mrtrix import mrtrix
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import write_streamlines
from bmcr_app.io.tables.matrices import matrix_table, read_matrix
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.report.networks import connectogram
from bmcr_app.spaces.parcels import NODE_COLUMNS, Parcel, homologues, node_labels, pull_back
from bmcr_app.spaces.templates import Atlas
from bmcr_app.spaces.transforms import IDENTITY, Linear, Transform, TransformPair
from support.app import rows_of
from support.group import connectome_parts

NAMES = {5: "front", 900: "middle", 70_000: "back"}


def cube(orientation="RAS"):
    """A grid of 12 mm around x = 1, the midline, in which 3 regions a side are blocks at z > 2."""
    affine = np.eye(4)
    affine[:3, :3] = 0.5 * orientation_matrix(orientation)
    affine[:3, 3] = (1, 0, 0) - affine[:3, :3] @ np.full(3, 11.5)
    _, y, z = np.moveaxis(Grid((24,) * 3, affine).points(), -1, 0)
    return Volume(np.select([z < 2, y > 2, y > -2], [0, 5, 900], 70_000).astype(np.int32), affine)


def parcels_of(labels, pair=IDENTITY, imaged=None):
    return pull_back(Atlas(labels, NAMES), 1.0, pair, imaged or labels.with_data(np.ones(labels.data.shape, bool)))


@given(st.sampled_from(ORIENTATIONS), st.sampled_from(ORIENTATIONS))
def test_streamlines_join_the_regions_of_their_ends_whatever_the_axes(template, own):
    shift = np.eye(4)
    shift[0, 3] = 20  # the subject lies 20 mm to the right of the template
    pair = TransformPair(Transform((Linear(shift),)), Transform((Linear(np.linalg.inv(shift)),)))
    found = Connectome(
        parcels_of(cube(template), pair, Volume(np.ones((24,) * 3, bool), shift @ cube(own).affine)), 0.6
    )
    front_left, back_right, near, far = [18, 4, 4], [24, -4, 4], [24, -4.25, 1.8], [24, -4, 1]
    ends = np.array([[front_left, back_right], [near, front_left], [far, front_left], [front_left, front_left]], float)
    found.add(ends, np.array([10, 14, 1, 1.0]))
    labels = node_labels(found.parcels.nodes)
    one, other = labels.index("front_L"), labels.index("back_R")
    assert (found.streamlines, found.joining, found.counts.sum(), found.counts[other, one]) == (4, 2, 4, 2)
    assert (found.lengths[one, other], found.probabilities[one, other]) == (12, 1)


def test_counts_are_those_of_mrtrix(tmp_path):
    parcels, ends = parcels_of(cube("LPS")), np.random.default_rng(0).uniform(-4.9, 5.9, (3000, 2, 3)).astype("f4")
    found = Connectome(parcels, 1.1)
    found.add(ends[:1000], np.ones(1000))
    found.add(ends[1000:], np.ones(2000))
    write_streamlines(tmp_path / "a.tck", [Streamlines.of(ends)])
    nifti.write_volume(tmp_path / "nodes.nii", parcels.numbers)
    words = ("-assignment_radial_search", 1.1, "-symmetric", "-zero_diagonal")
    mrtrix("tck2connectome", tmp_path / "a.tck", tmp_path / "nodes.nii", tmp_path / "out.csv", *words)
    assert found.joining > 400 and (found.counts == np.loadtxt(tmp_path / "out.csv", delimiter=",")).all()


def test_what_was_not_imaged_is_missing_and_not_zero():
    labels = cube()
    x, y, _ = np.moveaxis(labels.grid.points(), -1, 0)
    parcels = parcels_of(labels, imaged=labels.with_data((x < 1) & (y > 0)))
    assert parcels.coverage == pytest.approx([1, 0.5, 0, 0, 0, 0])
    assert parcels.columns()["volume_mm3"][:2] == pytest.approx([96, 48])  # from a rounded determinant
    counts = Connectome(parcels, 0.6).counts
    assert not counts[:2, :2].any() and np.isnan(counts[2:]).all()


def test_an_atlas_with_an_id_for_each_side_has_no_slivers_and_finds_its_homologues():
    labels = cube()
    right = labels.grid.points()[..., 0] > 0.5  # one plane too far
    labels = labels.with_data(labels.data + (labels.data > 0) * right)
    names = {i + n: f"ctx-{side}-{name}" for i, name in NAMES.items() for n, side in enumerate(("lh", "rh"))}
    nodes = pull_back(Atlas(labels, names), 1.0, IDENTITY, labels.with_data(labels.data > 0)).nodes
    assert [node.hemisphere for node in nodes] == list("LLLRRR")
    assert homologues(nodes).tolist() == [[0, 3], [1, 4], [2, 5]]
    assert node_labels([Parcel(1, "a", "L"), Parcel(2, "a", "L"), Parcel(1, "a", "R")]) == ["a_1_L", "a_2_L", "a_R"]


def test_measures_of_two_triangles_joined_by_a_bridge():
    matrix = np.full((7, 7), 0.001)
    for one, other in ((0, 1), (0, 2), (1, 2), (3, 4), (3, 5), (4, 5), (2, 3)):
        matrix[one, other] = matrix[other, one] = 0.1 if (one, other) == (2, 3) else 0.4
    np.fill_diagonal(matrix, 0)
    matrix[6] = matrix[:, 6] = np.nan
    nodes, whole = measure_graph(threshold_proportional(matrix, 7 / 15))
    assert nodes["degree"][:6].tolist() == [2, 2, 3, 3, 2, 2] and np.isnan([own[6] for own in nodes.values()]).all()
    assert [nodes[name][2] for name in ("strength", "betweenness", "clustering")] == pytest.approx([0.9, 0.6, 1 / 3])
    assert nodes["module"][:6].tolist() == [1, 1, 1, 2, 2, 2]
    expected = {"density": 7 / 15, "components": 1, "mean_clustering": 7 / 9, "path_length": 27 / 15}
    assert whole == pytest.approx({**expected, "efficiency": (7 + 2 + 4 / 3) / 15, "modularity": 0.46})
    assert np.isnan(measure_graph(np.zeros((3, 3)))[1]["modularity"])


def symmetric(rng, size):
    upper = np.triu(rng.random((size, size)) ** 4, 1)
    return upper + upper.T


def test_hemispheres_are_compared_region_for_region():
    half, order = symmetric(np.random.default_rng(0), 5), [3, 0, 4, 1, 2]
    nodes = [*(Parcel(i, str(i), "L") for i in range(5)), *(Parcel(i, str(i), "R") for i in order)]
    matrix = np.block([[half, np.ones((5, 5))], [np.ones((5, 5)), half[np.ix_(order, order)] ** 2]])
    found = agreement(*within_hemispheres(matrix, homologues(nodes)))
    assert found["spearman"] == pytest.approx(1) and 0.8 < found["pearson"] < 0.999 and found["edges"] == 10


def test_the_group_finds_the_subject_that_disagrees(tmp_path):
    rng, nodes = np.random.default_rng(1), [Parcel(i, f"=area {i}", side) for side in "LR" for i in range(8)]
    common = np.kron(np.eye(2), symmetric(rng, 8))
    matrices = {name: common + 0.1 * symmetric(rng, 16) for name in ("01", "02", "03", "05")} | {
        "04": symmetric(rng, 16)
    }
    matrices["03"][2] = matrices["03"][:, 2] = np.nan
    for subject, matrix in matrices.items():
        own = [*nodes[:-1], Parcel(99, "new", "R")] if subject == "05" else nodes
        stem = tmp_path / f"sub-{subject}/dwi/sub-{subject}_space-T_atlas-A"
        write_table(stem.with_name(f"{stem.name}_stat-probability_relmat.tsv"), *matrix_table(node_labels(own), matrix))
        write_table(stem.with_name(f"{stem.name}_nodes.tsv"), list(NODE_COLUMNS)[1:4], [vars(n).values() for n in own])
    (part,) = connectome_parts(tmp_path, sorted(matrices))
    assert "sub-05" in part.paragraphs[0]
    rows = {row["subject"]: row for row in rows_of(tmp_path / "group/space-T_atlas-A_desc-connectome_agreement.tsv")}
    # A good subject's three others include the unrelated one, which holds its correlation with their mean to about 0.8.
    for column, least in (("others_pearson", 0.75), ("hemispheres_pearson", 0.8)):
        assert abs(float(rows["sub-04"][column])) < 0.4 < least < min(float(rows[f"sub-0{n}"][column]) for n in "123")
    labels, mean = read_matrix(tmp_path / "group/space-T_atlas-A_stat-probability_desc-mean_relmat.tsv")
    assert labels[0] == "=area 0_L" and mean[2] == pytest.approx(sum(matrices[f"0{n}"][2] for n in "124") / 3, rel=1e-5)
    assert connectome_parts(tmp_path, ["06"]) == []


def test_a_connectogram_draws_the_edges_of_opposite_regions():
    for count in (11, 14):  # rounding puts their opposite regions a trifle more than a diameter apart
        labels = [f"A{n}_{side}" for side in "LR" for n in range(count)]
        (edges,) = connectogram(np.ones((2 * count,) * 2), labels, {}).axes[0].collections
        assert np.isfinite([path.vertices for path in edges.get_paths()]).all()
