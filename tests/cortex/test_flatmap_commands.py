import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from cortex.shapes import CENTRES, INNER, OUTER, brain_depth, dome, install_brain
from PIL import Image

from bmcr_app.cli.tools import main
from bmcr_app.core.volume import Volume
from bmcr_app.cortex.cells import place_cells
from bmcr_app.cortex.files import store
from bmcr_app.cortex.files.surfaces import read_flat_surface
from bmcr_app.cortex.inverse import to_flat
from bmcr_app.io.files import remove
from bmcr_app.io.images import nifti
from bmcr_app.io.surfaces import Surface, write_surface
from bmcr_app.io.tables.tabular import read_table
from bmcr_app.spaces.client import open_client
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.templates import Atlas, Template
from bmcr_app.spaces.transforms import Linear, Transform, TransformPair

SMALL = ("--size", 40, 40, 10)


@pytest.fixture
def bmcr(capsys):
    def run(template, *words):
        code = main([*map(str, words), "--templates-dir", str(template.folder.parent)])
        return code, capsys.readouterr().err

    return run


@pytest.fixture
def coarse(tmp_path):
    return install_brain(tmp_path / "templates", spacing=0.25)


def save_dome(folder, centre=CENTRES["L"], hemi=None, **shape):
    vertices, flat, triangles = dome(centre, **shape)
    write_surface(folder / "mid.surf.gii", Surface(vertices, triangles, hemi))
    write_surface(folder / "flat.surf.gii", Surface(flat, triangles))
    return "--surface", folder / "mid.surf.gii", "--flat", folder / "flat.surf.gii"


def test_stored_depth_is_analytic_and_the_templateflow_client_finds_the_files(ball):
    depth, cortex = store.load_depth(ball)[0].data, ball.mask("cortex").data
    assert np.percentile(np.abs(depth - brain_depth(ball.grid.points()))[cortex], 99) < 0.03
    assert not depth[~cortex].any()
    client = open_client(ball.folder.parent)
    for query, name in [
        ({"desc": "depth", "suffix": "cortex"}, "res-1_desc-depth_cortex"),
        ({"hemi": "L", "to": "flatmap"}, "hemi-L_from-Ball_to-flatmap_mode-image_xfm"),
        ({"hemi": "R", "atlas": "Cones", "suffix": "flatmap"}, "hemi-R_atlas-Cones_flatmap"),
        ({"hemi": "L", "desc": "distortion"}, "hemi-L_desc-distortion_flatmap"),
    ]:
        assert [path.name for path in client.ls("Ball", extension=".nii.gz", **query)] == [f"tpl-Ball_{name}.nii.gz"]
    assert store.why_no_flatmaps(ball) is None


def test_ants_applies_both_fields_as_we_do(ball, ball_flatmaps, tmp_path):
    import ants
    import pandas

    files, flatmap = store.find_flatmap(ball, "L"), ball_flatmaps["L"]
    weights = np.array([1.0, 2.0, -3.0])
    nifti.write_volume(tmp_path / "ramp.nii", Volume(50 + ball.grid.points() @ weights, ball.grid.affine))
    reference = ants.image_read(str(files.path("flatmap.nii.gz", desc="mask")))
    stack = ants.apply_transforms(reference, ants.image_read(str(tmp_path / "ramp.nii")), [str(files.forward)]).numpy()
    assert np.allclose(stack[flatmap.inside], 50 + flatmap.positions @ weights, atol=0.01)
    assert not stack[~flatmap.inside].any()

    points, lps = flatmap.positions[::37, ::6].reshape(-1, 3), np.array([-1, -1, 1])
    table = pandas.DataFrame(points * lps, columns=list("xyz"))
    theirs = ants.apply_transforms_to_points(3, table, [str(files.inverse)]).to_numpy() * lps
    assert np.percentile(np.linalg.norm(theirs - to_flat(flatmap, points), axis=1), 85) < 0.02


def test_an_image_and_an_atlas_return_from_the_stack(ball, bmcr, tmp_path):
    points = ball.grid.points()
    nifti.write_volume(tmp_path / "ramp.nii", Volume(50 + points @ [1, 2, -3], ball.grid.affine))
    right = ball.mask("cortex").data & (points[..., 0] > 0)
    for source, flags in ((tmp_path / "ramp.nii", []), (ball.atlases["Cones"][0], ["--labels"])):
        stack, back, flags = tmp_path / "stack.nii", tmp_path / "back.nii", ["--hemi", "R", *flags]
        assert bmcr(ball, "transform", source, stack, "--from", "Ball", "--to", "flatmap", *flags) == (0, "")
        assert bmcr(ball, "transform", stack, back, "--from", "flatmap", "--to", "Ball", *flags) == (0, "")
        before, after = nifti.read_volume(source).data, nifti.read_volume(back).data
        assert np.isclose(after, before, atol=0.2)[right].mean() > 0.95
        assert not after[~right].any()


def test_a_table_returns_from_the_flat_map_with_its_other_columns(ball, bmcr, tmp_path):
    cells, flat, back = (tmp_path / name for name in ("cells.csv", "flat.tsv", "back.tsv"))
    cells.write_text("Name;X;Y;Z\nleft;-5,6;0,4;-0,3\nright;3,1;0,4;1,6\nwhite;3,1;0,4;-0,3\n")
    code, warning = bmcr(ball, "transform", cells, flat, "--from", "Ball", "--to", "flatmap")
    assert code == 0 and "1 of the 3 points" in warning
    columns = read_table(flat, "xyz").columns
    assert columns["flat_hemisphere"] == ["L", "R", "n/a"]
    # On an axis the sphere's masks end in a flat step, and are off by up to half a voxel: 0.06 of the thickness.
    assert np.allclose([float(z) for z in columns["z"][:2]], [0.75, 0.25], atol=0.05)
    assert bmcr(ball, "transform", flat, back, "--from", "flatmap", "--to", "Ball") == (0, "")
    columns = read_table(back, "xyz").columns
    assert columns["name"] == ["left", "right", "white"] and columns["x"][2] == "n/a"
    assert np.allclose([float(x) for x in columns["x"][:2]], [-5.6, 3.1], atol=0.02)
    code, error = bmcr(ball, "transform", flat, back, "--from", "flatmap", "--to", "Ball", "--hemi", "L")
    assert code == 65 and "line 3" in error


@pytest.mark.parametrize(
    ("output", "flags", "message"),
    [
        ("out.nii", ["--from", "Ball", "--to", "flatmap"], "--hemi L or"),
        ("hemi-R_out.nii", ["--from", "Ball", "--to", "flatmap", "--hemi", "L"], "named for hemisphere R"),
        ("out.nii", ["--from", "Ball", "--to", "flatmap", "--hemi", "L", "--flatmap", "X"], "no flat map named 'X'"),
        ("out.nii", ["--from", "flatmap", "--to", "Ball", "--hemi", "L"], "is not a stack"),
    ],
)
def test_a_transform_that_could_be_wrong_is_refused(ball, bmcr, tmp_path, output, flags, message):
    code, error = bmcr(ball, "transform", ball.reference, tmp_path / output, *flags)
    assert code and message in error and not (tmp_path / output).exists()


def test_a_published_map_is_followed_mirrored_and_carried_to_a_linked_template(coarse, bmcr, tmp_path):
    flags = (*save_dome(tmp_path, hemi="L"), "--flatmap", "Dome", "--equivolume", *SMALL)
    assert bmcr(coarse, "template", "flatmap", "Ball", *flags)[0] == 0
    offset, there, back = np.array([1.0, 5, -2]), np.eye(4), np.eye(4)
    there[:3, 3], back[:3, 3] = offset, -offset
    other = install_brain(coarse.folder.parent, "Other", 0.25, offset)
    write_link(coarse, other, TransformPair(Transform((Linear(back),)), Transform((Linear(there),))), {})
    vertices, flat, _ = (part[50:400:25] for part in dome(CENTRES["L"]))

    np.savetxt(tmp_path / "in.csv", vertices + offset, delimiter=",", header="x,y,z")
    warning = bmcr(other, "transform", tmp_path / "in.csv", tmp_path / "out.csv", "--from", "Other", "--to", "flatmap")[
        1
    ]
    assert "that of Ball is used" in warning
    assert np.allclose(read_table(tmp_path / "out.csv", "xyz").points()[:, :2], flat[:, :2], atol=0.03)

    assert bmcr(other, "template", "flatmap", "Other", "--from", "Ball", *SMALL)[0] == 0
    for template, hemi, points, sign in (
        (coarse, "L", vertices, 1),
        (coarse, "R", vertices * [-1, 1, 1], -1),
        (other, "L", vertices + offset, 1),
    ):
        places = place_cells(points, [store.find_flatmap(template, hemi).load()], *store.load_depth(template))
        assert np.allclose(places.flat[:, :2], flat[:, :2] * [sign, 1], atol=0.03)
        assert np.allclose(places.depth_from_pia_normalised, 0.5, atol=0.04)  # by length, whatever the layering
        by_volume = (2.2**3 - INNER**3) / (OUTER**3 - INNER**3)
        assert np.allclose(places.flat[:, 2], by_volume if template is coarse else 0.5, atol=0.04)


def test_an_offset_surface_is_refused_with_the_shift_that_mends_it(coarse, bmcr, tmp_path):
    flags = (*save_dome(tmp_path, CENTRES["L"] + [0, 11.3, 9.7]), "--hemi", "L", *SMALL)
    code, error = bmcr(coarse, "template", "flatmap", "Ball", *flags)
    shift = re.search(r"--shift (\S+) (\S+) (\S+)", error).groups()
    assert code == 65 and np.allclose(np.array(shift, float), [0, -11.3, -9.7], atol=0.21)
    assert not store.flatmap_files(coarse)
    assert bmcr(coarse, "template", "flatmap", "Ball", *flags, "--shift", *shift, "--no-mirror")[0] == 0
    assert list(store.hemispheres(coarse)) == ["L"]


def test_the_shift_that_fits_is_taken_when_asked_and_the_map_is_pictured(coarse, bmcr, tmp_path):
    flags = (*save_dome(tmp_path, CENTRES["L"] + [0, 11.3, 9.7]), "--hemi", "L", "--no-mirror", *SMALL)
    assert "no --shift" in bmcr(coarse, "template", "flatmap", "Ball", *flags, "--fit-shift", "--shift", 0, 0, 1)[1]
    assert bmcr(coarse, "template", "flatmap", "Ball", *flags, "--fit-shift")[0] == 0
    files = store.find_flatmap(coarse, "L")
    shift = re.search(r"moved by (\S+) (\S+) (\S+) mm", files.record["Source"]).groups()
    assert np.allclose(np.array(shift, float), [0, -11.3, -9.7], atol=0.21)
    assert np.allclose(read_flat_surface(*files.surfaces)[0].mesh.vertices, dome(CENTRES["L"])[0], atol=0.21)
    assert np.ptp(np.asarray(Image.open(coarse.folder / "tpl-Ball_desc-distortion_flatmap.png").convert("L"))) > 200


def test_a_templates_own_flat_images_are_drawn(ball, ball_flatmaps, bmcr, tmp_path):
    def drawn(path):
        assert bmcr(ball, "figure", "flatmap", path, tmp_path / "own.png", "--width", 50) == (0, "")
        return read_table(tmp_path / "own.tsv", ("value",))

    files = store.find_flatmap(ball, "R")
    distortion = files.path("flatmap.nii.gz", desc="distortion")
    stored = nifti.read_volume(distortion).data[ball_flatmaps["R"].inside, 0]
    assert np.allclose(drawn(distortion).numbers("value"), stored, atol=1e-5)
    assert {1, 2, 70000} <= set(drawn(files.atlas("Cones")).numbers("value")) <= {0, 1, 2, 70000}
    assert "no values by depth" in bmcr(ball, "figure", "profile", distortion, tmp_path / "own.png")[1]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("count", "441 vertices, but .* has 100"),
        ("swapped", "exchange --surface and --flat"),
        ("side", "lies in hemisphere R"),
        ("stated", "says that it is hemisphere R"),
        ("micrometres", "millimetres"),
        ("inflated", "mid-thickness"),
        ("cut short", "damaged"),
        ("shuffled", "flipped|differently"),
    ],
)
def test_a_wrong_surface_is_named(coarse, bmcr, tmp_path, fault, message):
    shape = {
        "side": {"centre": CENTRES["R"], "side": 1},
        "stated": {"hemi": "R"},
        "micrometres": {"radius": 2200},
        "inflated": {"radius": 5},
    }
    _, mid, _, flat = save_dome(tmp_path, **shape.get(fault, {}))
    if fault == "count":
        write_surface(flat, Surface(*dome(0, count=10)[1:]))
    elif fault == "shuffled":
        write_surface(flat, Surface(np.random.default_rng(0).permutation(dome(0)[1]), dome(0)[2]))
    elif fault == "cut short":
        mid.write_bytes(mid.read_bytes()[:900])
    elif fault == "swapped":
        mid, flat = flat, mid
    code, error = bmcr(coarse, "template", "flatmap", "Ball", "--surface", mid, "--flat", flat, "--hemi", "L")
    assert code and re.search(message, error)


def test_freesurfer_files_and_flat_maps_in_another_plane_and_unit_are_read(tmp_path):
    vertices, flat, triangles = dome(CENTRES["L"])
    nib.freesurfer.write_geometry(tmp_path / "lh.mid", vertices, triangles)
    nib.freesurfer.write_geometry(tmp_path / "lh.flat", 100 * flat[:, [2, 0, 1]], triangles)
    surface, _ = read_flat_surface(tmp_path / "lh.mid", tmp_path / "lh.flat")
    assert np.allclose(surface.flat, flat[:, :2], rtol=0.07)


def test_a_template_without_masks_says_what_to_supply(bmcr, tmp_path):
    bare = install_brain(tmp_path, spacing=0.4, tissues=False)
    code, error = bmcr(bare, "template", "flatmap", "Ball")
    assert code == 66 and "--cortex FILE --white FILE" in error
    assert store.why_no_flatmaps(bare) in error


def test_changes_to_a_template_are_noticed(ball, tmp_path):
    shutil.copytree(ball.folder, tmp_path / "tpl-Ball")
    labels = ball.mask("cortex").with_data(ball.mask("cortex").data * np.uint8(7))
    template = install(tmp_path, "Ball", TemplateContents(atlases={"Cones": Atlas(labels, {})}))[0]
    assert store.load_atlas_stack(template, "Cones", "L").data.max() == 7
    remove(store.find_flatmap(template, "R").inverse)
    assert list(store.hemispheres(template)) == ["L"]
    install(tmp_path, "Ball", TemplateContents(description={"Midline": 0.5}))
    assert "older than its masks or midline" in store.why_no_flatmaps(Template("Ball", template.folder))
