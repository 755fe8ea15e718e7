import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import ORIENTATIONS, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.spaces.itk import map_through, read_transform, write_transform
from bmcr_app.spaces.lookup import regions_at
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.transforms import Displacement, Linear, Transform, TransformPair
from support.app import bmcr, rows_of, save_nifti
from support.slabs import FINE, GRID, install_slabs


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Box, and Far: the same brain, linked by a field that moves points 3 mm to the front."""
    root = tmp_path_factory.mktemp("tf")
    box = install_slabs(root)
    far = install_slabs(root, "Far", Stereotaxic={"Matrix": [[1, 0, 0, -1], [0, 1, 0, 0], [0, 0, 1, 10]]})
    back, there = (Transform((Displacement(GRID, np.tile([0, y, 0], (*GRID.shape, 1))),)) for y in (-3.0, 3.0))
    write_link(box, far, TransformPair(back, there), {})
    return root


def ask(root, *words, check=True):
    return bmcr("whereami", *words, "--space", "Box", "--templates-dir", root, check=check)


def found(root, *words, keys=("space", "atlas", "name", "hemisphere", "distance")):
    return [tuple(row[key] for key in keys) for row in json.loads(ask(root, *words, "--json").text)]


@given(orientation=st.sampled_from(ORIENTATIONS), seed=st.integers(0, 99), oblique=st.booleans())
def test_regions_and_distances_match_a_search_of_every_voxel(tmp_path_factory, orientation, seed, oblique):
    rng, turn = np.random.default_rng(seed), np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec(rng.normal(size=3) * oblique).as_matrix()
    affine = turn @ Grid.of_sections((9, 10, 11), (0.2, 0.3, 0.5), (-1, -1, -2), orientation).affine
    path = tmp_path_factory.getbasetemp() / "labels.nii.gz"
    nifti.write_volume(path, Volume(rng.choice([0, 0, 0, 3, 300, 70000][: 4 + seed % 3], (9, 10, 11)), affine))
    image, point = nib.load(path), rng.uniform(-1.5, 1.5, (1, 3))
    data, expected = np.asarray(image.dataobj), {}
    for place, index in zip(nib.affines.apply_affine(image.affine, np.argwhere(data)), data[data > 0], strict=True):
        region = index, "LR"[int(place[0] >= 0.05)]
        expected[region] = min(np.linalg.norm(place - point), expected.get(region, 9))
    voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), point[0])).astype(int)
    if (voxel >= 0).all() and (voxel < data.shape).all() and data[tuple(voxel)]:
        expected[data[tuple(voxel)], "LR"[int(point[0, 0] >= 0.05)]] = 0
    [matches] = regions_at(nifti.read_labels(path, point, 0.7), point, 0.05, 0.7)
    near = {region: distance for region, distance in expected.items() if distance <= 0.7}
    assert {match[:2]: match.distance for match in matches} == pytest.approx(near, abs=1e-3)
    assert matches == sorted(matches, key=lambda match: match.distance)


def test_a_point_between_two_voxels_gets_one_answer_in_any_axis_order():
    flipped = FINE.labels.crop((slice(None, None, -1),) * 3)
    for labels in (FINE.labels, flipped):
        assert regions_at(labels, np.array([[1.0, 3, 2]]), 1) == [[(3, "R", 0)]]


def test_labels_near_a_point_are_scaled_as_the_header_says_and_damage_is_named(tmp_path):
    nifti.write_volume(path := tmp_path / "a.nii.gz", FINE.labels)
    image, point = nib.load(path), FINE.labels.grid.to_world(np.array([[0, 0, 12]]))
    image.header.set_slope_inter(2, 0)
    nib.save(image, tmp_path / "b.nii.gz")
    near = nifti.read_labels(tmp_path / "b.nii.gz", point, 0.01)
    assert near.data.any() and np.array_equal(near.data, 2 * FINE.labels.data[..., 10:14])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(UnreadableError, match="Export or copy it again"):
        nifti.read_labels(path)


@given(orientation=st.sampled_from(ORIENTATIONS), seed=st.integers(0, 99))
def test_a_few_points_pass_through_part_of_a_field_as_many_do_through_all(tmp_path_factory, orientation, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "x.h5"
    grid = Grid.of_sections((6, 7, 8), (0.5, 0.6, 0.7), (-2, -2, -2), orientation)
    field = Displacement(grid, rng.normal(size=(*grid.shape, 3)))
    write_transform(path, Transform((field, Linear(np.diag([1.1, 1, 0.9, 1])), field)))
    points = rng.uniform(-3, 3, (300, 3))
    expected = read_transform(path).map_points(points)
    for part in (slice(0, 1), slice(1, 3), slice(3, 30)):
        assert np.allclose(map_through(path, points[part]), expected[part], atol=1e-5)


def test_every_level_of_every_linked_space_is_named_with_its_neighbours(root):
    assert found(root, -0.3, 0.5, 2.5, "--radius", 600) == [
        ("Box", "Lobes", "Back", "L", 0),
        ("Box", "Fine", "V1", "L", 0),
        ("Box", "Fine", "V2", "L", 0.6),
        ("Far", "Lobes", "Middle", "L", 0),
        ("Far", "Lobes", "Back", "L", 0.6),
        ("Far", "Fine", "Area 3", "L", 0),
        ("Far", "Fine", "V2", "L", 0.6),
        ("Far", "Fine", "Area 4", "L", 0.6),
    ]
    printed = ask(root, 1.3, 0.5, 2.5).text
    assert "ML +0.30, AP +3.50, DV +12.50 mm" in printed and "0.40 mm  L  V1" in printed


def test_a_point_can_be_given_in_stereotaxic_coordinates(root):
    words = ("--stereotaxic", "--atlas", "Fine", "--radius", 0, "--json", "--templates-dir", root)
    row = json.loads(bmcr("whereami", "−0.5", 7, 12.5, "--space", "Far", *words).text)[0]
    assert [row[key] for key in ("x", "y", "z", "name", "hemisphere")] == [0.5, 7, 2.5, "PFC", "L"]


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ((500, 4000, 2500), 65, "outside the brain of Box. It would fit as µm, (0.5, 4, 2.5)."),
        ((2.5, -6, 2.5), 65, "It would fit with y flipped, (2.5, 6, 2.5)"),
        ((-2.5, -6, 2.5), 65, "in LPS"),
        ((10, 20, 9), 65, "as voxel indices, (0.7, 3.7, 2.5)"),
        ((1e300, 0, 0), 65, "The brain reaches from (-1, 0, 1) to (3, 8, 3.4)"),
        ((1, 4, 3.6), 0, "outside the brain"),
        ((1, "nan", 3), 64, "not a number"),
        ((1, 2), 64, "three numbers"),
        ((1, 2, 3, "--radius", 2), 64, "is in µm"),
        ((1, 2, 3, "--atlas", "Nonesuch"), 64, "Fine, Lobes"),
        ((1, 2, 3, "--stereotaxic"), 64, "no stereotaxic coordinates"),
    ],
)
def test_a_stray_point_or_option_is_explained(root, words, status, cause):
    outcome = ask(root, *words, check=False)
    assert (outcome.status, cause in outcome.text) == (status, True), outcome.text


def test_no_point_of_a_file_goes_missing(root, tmp_path):
    (tmp_path / "in.csv").write_text("Name;X;Y;Z\nfirst;2,5;7;2,5\nwhite;0;4;1,1\nlost;0;4;-2\n")
    words = ("--points", tmp_path / "in.csv", "--radius", 0, "--atlas", "Fine", "--output", tmp_path / "out.tsv")
    printed = ask(root, *words).text
    assert "1 of 3 points" in printed and "Point 3" in printed and "would fit" not in printed
    rows = [(row["label"], row["name"], row["hemisphere"]) for row in rows_of(tmp_path / "out.tsv")]
    assert rows == [("first", "PFC", "R"), ("white", "n/a", "n/a"), ("lost", "n/a", "n/a")]


def test_clusters_are_named_by_their_shares_or_their_nearest_region(root, tmp_path):
    data = np.zeros(GRID.shape, np.float32)
    data[4:6, 6:10, 8:10], data[5, 8, 9], data[6, 6:8, 8], data[15:18, 40, 5], data[20, 20, 9] = 3, 5, -4, 3, 1
    flipped = Volume(data, GRID.affine).crop((slice(None, None, -1),) * 3)
    words = ("--mask", save_nifti(tmp_path / "z.nii", flipped.data, flipped.affine), "--atlas", "Fine")
    keys = ("space", "cluster", "peak", "volume_mm3", "x", "name", "hemisphere", "share", "distance")
    rows = [row[1:] for row in found(root, *words, "--threshold", 2, "--min-volume", 0.02, keys=keys) if "Box" in row]
    assert rows == [
        (1, 5, 0.128, -0.3, "V2", "L", 0.75, 0),
        (1, 5, 0.128, -0.3, "V1", "L", 0.25, 0),
        (2, 3, 0.024, 1.9, "PFC", "R", 0, 0.4),
    ]
    assert "Cluster 3, 0.016 mm³, peak -4" in ask(root, *words).text
    assert "has 0 clusters" in ask(root, *words, "--threshold", 9, check=False).text


def test_a_look_up_loads_no_slow_library(root):
    script = (
        "import sys; from bmcr_app.cli.tools import main;"
        f"assert not main(['whereami', '1', '4', '1.1', '--space', 'Box', '--templates-dir', {str(root)!r}]);"
        "assert not {'scipy.ndimage', 'scipy.spatial', 'torch', 'pandas', 'templateflow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
