"""AC-PC position, stereotaxic coordinates, and further contrasts aligned to a template."""

import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import sh_to_sf
from scipy.spatial.transform import Rotation

from bmcr_app.core.binning import coarsen
from bmcr_app.core.geometry import apply_affine
from bmcr_app.core.gradients import Gradients
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import write_streamlines
from bmcr_app.io.tables.gradients import read_gradients, write_gradients
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.simulate.microscope import look_up
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.spaces.directions import turn_directions
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.stereotaxic import stereotaxic_columns, stereotaxic_matrix
from bmcr_app.spaces.templates import Atlas, TemplateLibrary
from support.app import bmcr, points_of, save_nifti, stamps_of, voxels
from support.slabs import install_slabs

PHANTOM = make_phantom()
GRID = coarsen(PHANTOM.mri, 0.2).grid
FIBRE = np.array([0.6, 0, 0.8])


def rigid(degrees, shift):
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift])
    return matrix


TILT = rigid((12, -9, 7), (0.5, -0.3, 0.2))
"""From the upright phantom to the tilted template."""
AC = GRID.centre + np.array([0, 1, 0])


def tilted(volume):
    return Volume(volume.data, TILT @ volume.affine)


def everywhere(values):
    return Volume(np.tile(np.float32(values), (6, 6, 6, 1)), TILT @ GRID.with_spacing(GRID.extent / 6).affine)


@pytest.fixture(scope="module")
def posed(tmp_path_factory):
    root, fibre = tmp_path_factory.mktemp("tf"), TILT[:3, :3] @ FIBRE
    image = Volume(look_up(PHANTOM.mri, apply_affine(np.linalg.inv(TILT), GRID.points())), GRID.affine)
    maps = {"fa": image, "v1": everywhere(fibre), "peaks": everywhere([*fibre, *2 * fibre])}
    atlases = {"Areas": Atlas(tilted(PHANTOM.areas), PHANTOM.names, colours={1: "#010203"})}
    about = {"Midline": 0, "License": "CC0", "Stereotaxic": {"Matrix": rigid((5, 0, 0), (1, 2, 3))}}
    old = install(
        root, "Old", TemplateContents({"T2w": image}, {"brain": tilted(PHANTOM.brain)}, atlases, about, maps)
    )[0]
    nifti.write_volume(old.path("dwimap.nii.gz", desc="colour"), everywhere(np.abs(fibre) / 2))
    nifti.write_volume(old.path("dwimap.nii.gz", desc="tensor"), everywhere(np.ones(6)))
    nifti.write_volume(old.path("dwi.nii.gz", desc="hardi"), hardi := everywhere([1, 0.5]))
    tables = (old.path(f"dwi.{ending}", desc="hardi") for ending in ("bval", "bvec"))
    write_gradients(*tables, Gradients(np.array([0, 1000]), np.array([0 * fibre, fibre])), hardi.affine)
    write_streamlines(old.path("tractogram.tck"), [Streamlines.of([apply_affine(TILT, [AC, AC + FIBRE])])])
    before, (ac, pc) = stamps_of(old.folder), apply_affine(TILT, [AC, AC - (0, 2.5, 0)]).round(6)
    printed = bmcr("template", "acpc", "Old", "New", "--ac", *ac, "--pc", *pc, "--templates-dir", root).text
    assert stamps_of(old.folder) == before
    return old, TemplateLibrary.of(root).get("New"), printed


def test_two_points_and_symmetry_set_a_tilted_brain_upright(posed):
    old, new, _ = posed
    points = new.grid.points() + AC
    assert np.corrcoef(voxels(new.reference).ravel(), look_up(PHANTOM.mri, points).ravel())[0, 1] > 0.97
    areas, truth = new.atlas("Areas"), PHANTOM.areas
    indices = np.rint(truth.grid.to_index(points[areas.labels.data > 0])).astype(int)
    assert np.mean(truth.data[tuple(indices.T)] == areas.labels.data[areas.labels.data > 0]) > 0.75
    assert (new.midline, new.description["License"], areas.colours) == (0, "CC0", {1: "#010203"})
    assert np.allclose(new.grid.corners[:, 0].sum(), 0, atol=1e-4)
    there = apply_affine(TILT, np.add(AC, (2, 1, 1)))
    write_table(table := old.folder.parent / "in.tsv", "xyz", [there])
    bmcr("transform", table, table.with_stem("out"), "--from", "Old", "--to", "New", "--templates-dir", table.parent)
    here = points_of(table.with_stem("out"))[0]
    assert np.allclose(here, (2, 1, 1), atol=0.03)
    assert stereotaxic_columns(new, here) == pytest.approx(stereotaxic_columns(old, there), abs=1e-3)


def test_every_kind_of_direction_turns_with_the_brain(posed):
    _, new, printed = posed
    for kind, expected in (("v1", FIBRE), ("peaks", [*FIBRE, *2 * FIBRE]), ("colour", FIBRE / 2)):
        volume = nifti.read_volume(new.find("dwimap", desc=kind), components=True)
        assert np.allclose(volume.data, expected, atol=0.02)
        assert np.allclose(volume.grid.centre, GRID.centre - AC, atol=0.03)
    tables = (new.path(f"dwi.{ending}", desc="hardi") for ending in ("bval", "bvec"))
    gradients = read_gradients(*tables, 2, nib.load(new.find("dwi", desc="hardi")).affine)
    assert np.allclose(gradients.directions[1], FIBRE, atol=0.01)
    assert np.allclose(nib.streamlines.load(new.path("tractogram.tck")).streamlines[0], [0 * FIBRE, FIBRE], atol=0.01)
    assert np.allclose(voxels(new.find("dwimap", desc="fa")), voxels(new.reference))
    assert "Left out, since it is not known how to rotate them: tpl-Old_desc-tensor_dwimap.nii.gz." in printed


def test_harmonics_turn_as_dipy_reads_those_of_mrtrix():
    rng = np.random.default_rng(0)
    before, probes = rng.normal(size=45), Rotation.random(20, rng=rng).apply([0, 0, 1])
    basis = {"sh_order_max": 8, "basis_type": "tournier07", "legacy": False}
    after = sh_to_sf(turn_directions(before, "fod", TILT[:3, :3]), Sphere(xyz=probes @ TILT[:3, :3].T), **basis)
    assert np.allclose(after, sh_to_sf(before, Sphere(xyz=probes), **basis), atol=1e-4)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("New --ac 1 2 2 --pc 1 5 2", "swapped"),
        ("New --ac 1000 5000 2000 --pc 1000 2000 2000", "as µm"),
        ("New --ac 1 5 2 --pc 1 5 2", "apart"),
        ("New --ac 1 5 2 --pc 1 2 2 --above 1 7 2", "on the AC-PC line"),
        ("Box --ac 1 5 2 --pc 1 2 2", "already"),
    ],
)
def test_wrong_commissures_are_refused_and_leave_nothing(tmp_path, words, cause):
    install_slabs(tmp_path)
    assert cause in bmcr("template", "acpc", "Box", *words.split(), "--templates-dir", tmp_path, check=False).text
    assert [path.name for path in tmp_path.iterdir()] == ["tpl-Box"]


def test_labels_alone_are_posed_with_their_levels(tmp_path):
    install_slabs(tmp_path)
    points = ("--ac", 1, 2, 2, "--pc", 1, 5, 2, "--above", 1, 3, 3)
    bmcr("template", "acpc", "Box", "Up", *points, "--templates-dir", tmp_path)
    rows = json.loads(bmcr("whereami", 1.5, 1.6, 0.6, "--space", "Up", "--json", "--templates-dir", tmp_path).text)
    here = [(row["space"], row["name"], row["hemisphere"]) for row in rows if not row["distance"]]
    assert here == [("Up", "Back", "R"), ("Up", "V1", "R"), ("Box", "Back", "L"), ("Box", "V1", "L")]


FRAME = rigid((10, 0, 0), (0, 0, 0)) @ rigid((0, 0, 0), (-1, -2, 7))
MARKS = np.array([[-1, 0, 1], [3, 0, 1], [1, 8, 1], [1, 4, 3.4], [0, 6, 2]])


def stereotaxic(root, *words, name="Box", check=True):
    outcome = bmcr("template", "stereotaxic", name, *words, "--templates-dir", root, check=check)
    return stereotaxic_matrix(TemplateLibrary.of(root).get(name)), outcome.text


def landmarks(root, places):
    write_table(root / "marks.csv", ("x", "y", "z", "ML", "AP", "DV"), np.hstack([MARKS[: len(places)], places]))
    return "--landmarks", root / "marks.csv"


def test_an_origin_a_matrix_and_landmarks_give_one_frame(tmp_path):
    install_slabs(tmp_path)
    np.savetxt(tmp_path / "m.txt", FRAME, header="to the frame")
    places = apply_affine(FRAME, MARKS)
    assert places[2, 2] > places[0, 2]
    for words in (("--origin", 1, 2, -7, "--pitch", 10), ("--matrix", tmp_path / "m.txt")):
        assert np.allclose(stereotaxic(tmp_path, *words)[0], FRAME)
    for count in (3, 5):
        assert np.allclose(stereotaxic(tmp_path, *landmarks(tmp_path, places[:count]))[0], FRAME, atol=1e-4)


@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.parametrize(("slip", "cause"), [((1, -1, 1), "AP"), ((-1, 1, 1), "ML"), (1000, "in mm")])
def test_landmarks_with_another_sign_or_unit_are_refused(tmp_path, count, slip, cause):
    install_slabs(tmp_path)
    matrix, printed = stereotaxic(
        tmp_path, *landmarks(tmp_path, apply_affine(FRAME, MARKS[:count]) * slip), check=False
    )
    assert matrix is None and cause in printed


def test_further_scans_are_aligned_and_a_scan_in_the_frame_gives_coordinates(tmp_path):
    image, other = (look_up(volume, GRID.points()) for volume in (PHANTOM.mri, PHANTOM.autofluorescence))
    grids = {"T2w": (image, GRID.affine), "MTR": (other, rigid((0, 8, 0), (1, 0, 0)) @ GRID.affine)}
    # In FSL's axes, x is negated for an image whose axes are right-handed.
    fibres = np.tile(np.float32(FIBRE * (-1, 1, 1)), (*GRID.shape, 1))
    grids |= {"FA": (other, TILT @ GRID.affine), "v1": (fibres, TILT @ GRID.affine)}
    images = [f"{kind}={save_nifti(tmp_path / f'{kind}.nii', *content)}" for kind, content in grids.items()]
    words = ("template", "import", "T", "--image", *images, "--align", "--templates-dir", tmp_path)
    assert "--directions" in bmcr(*words, check=False).text
    assert "diffusion v1, fa" in bmcr(*words, "--directions", "fsl").text
    template = TemplateLibrary.of(tmp_path).get("T")
    for path in (template.images["MTR"], template.find("dwimap", desc="fa")):
        assert np.corrcoef(voxels(path).ravel(), other.ravel())[0, 1] > 0.99
    assert np.allclose(voxels(template.find("dwimap", desc="v1")), FIBRE, atol=0.02)
    living = FRAME @ np.diag([1.05, 1.03, 1.08, 1])
    matrix, _ = stereotaxic(tmp_path, "--image", save_nifti(tmp_path / "s.nii", other, living @ GRID.affine), name="T")
    points = GRID.points()[image > 0.2 * image.max()]
    assert np.linalg.norm(apply_affine(matrix, points) - apply_affine(living, points), axis=1).mean() < 0.1
