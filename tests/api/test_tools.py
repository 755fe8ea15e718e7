"""The functions on data in memory, against the commands on the same data in files, and against known places."""

import json
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage

import bmcr_app
from bmcr_app import DataError, DataWarning, UsageError
from support import study
from support.app import bmcr, points_of, rows_of, save_nifti, voxels
from support.drawn_sections import axons

XYZ = ["x", "y", "z"]
SPOTS = np.array([[20, 100], [70, 30], [75, 90]])
pytestmark = pytest.mark.filterwarnings("error::bmcr_app.DataWarning")


def frozen(array):
    """A function that wrote into its input would raise."""
    array = np.asarray(array).copy(order="K")
    array.flags.writeable = False
    return array


def cells_image():
    rows, columns = np.indices((96, 128))
    light = 100 + sum(2000 * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 12) for row, column in SPOTS)
    return frozen(np.random.default_rng(0).poisson(light).astype(np.uint16))


@pytest.mark.parametrize("model", [None, "classical"])
def test_tracer_is_marked_as_by_the_command_whatever_the_arrays_form(tmp_path, model, capfd):
    pairs = [axons((96, 128), seed)[:2] for seed in range(2)]
    tracer, background = (frozen(np.array(stack).astype(np.uint16)) for stack in zip(*pairs, strict=True))
    for name, stack in (("tracer", tracer), ("background", background)):
        tifffile.imwrite(tmp_path / f"{name}.tif", stack, photometric="minisblack")
    words = ("--pixel-size", 1.4, "--background", tmp_path / "background.tif", *["--model", model] * bool(model))
    bmcr("segment", tmp_path / "tracer.tif", tmp_path / "mask.tif", *words)
    expected = tifffile.imread(tmp_path / "mask.tif").astype(bool)
    assert 0.005 < expected.mean() < 0.5

    mask = bmcr_app.segment_tracer(tracer, pixel_size_um=1.4, background=background, model=model)
    assert mask.dtype == bool and np.array_equal(mask, expected)
    assert np.array_equal(bmcr_app.segment_tracer(tmp_path / "tracer.tif", 1.4, background, model=model), expected)

    affine = np.diag([0.0014, 0.05, 0.0014, 1])
    volumes = [nib.Nifti1Image(stack.transpose(2, 0, 1), affine) for stack in (tracer, background)]
    image = bmcr_app.segment_tracer(volumes[0], background=volumes[1], model=model)
    assert np.array_equal(image.dataobj, expected.transpose(2, 0, 1)) and np.allclose(image.affine, affine)

    one = bmcr_app.segment_tracer(tracer[0], 1.4, model=model)
    for form in (tracer[0].astype(np.int64), np.asfortranarray(tracer[0], ">f8"), tracer[0].tolist()):
        assert np.mean(bmcr_app.segment_tracer(form, 1.4, model=model) != one) < 1e-3
    assert one.shape == (96, 128) and capfd.readouterr() == ("", "")


def test_cells_are_found_as_by_the_command_at_their_rows_and_columns(tmp_path):
    tifffile.imwrite(tmp_path / "cells.tif", image := cells_image())
    bmcr("detect", tmp_path / "cells.tif", tmp_path / "cells.tsv", "--pixel-size", 2)
    with ThreadPoolExecutor(2) as pool:
        found = list(
            pool.map(lambda given: bmcr_app.detect_cells(given, pixel_size_um=2), [image, tmp_path / "cells.tif"])
        )
    for cells in found:
        pd.testing.assert_frame_equal(cells, pd.read_csv(tmp_path / "cells.tsv", sep="\t"), rtol=1e-6)
    assert found[0][["row", "column"]].to_numpy() == pytest.approx(SPOTS, abs=0.6)

    affine = nib.affines.from_matvec(np.diag([-0.002, 0.05, 0.002]), [1, 2, 3])
    cells = bmcr_app.detect_cells(nib.Nifti1Image(np.stack([0 * image.T, image.T], axis=1), affine))
    places = nib.affines.apply_affine(affine, [(column, 1, row) for row, column in SPOTS])
    assert cells[XYZ].to_numpy() == pytest.approx(places, abs=0.002) and list(cells["section"]) == [1, 1, 1]
    assert list(bmcr_app.detect_cells(np.zeros((64, 64)), 2)) == ["column", "row", "score"]


@pytest.mark.parametrize(
    ("arguments", "keywords", "said"),
    [
        ((np.ones((9, 9)),), {}, "Give `pixel_size_um`"),
        ((np.ones((9, 9)), 0.0014), {}, "If the value is in mm"),
        ((np.ones((9, 9)), "1.4"), {}, "must be a number"),
        ((np.ones(9), 1.4), {}, "has the shape"),
        ((np.ones((9, 9, 1)), 1.4), {}, "columns must come last"),
        (([np.ones((9, 9)), np.ones((8, 9))], 1.4), {}, "differ in size"),
        ((np.ones((0, 9)), 1.4), {}, "sections of"),
        ((np.ones((9, 9), complex), 1.4), {}, "real numbers"),
        ((np.ones((9, 9)), 1.4, np.ones((9, 8))), {}, "same size"),
        ((np.ones((9, 9)), 1.4), {"threshold": 50}, "above 0 and below 1"),
        ((np.ones((9, 9)), 1.4), {"model": "classical", "threshold": 0.5}, "`threshold` 0.5 is for a network"),
        ((nib.Nifti1Image(np.ones((9, 9, 1)), np.diag([0.01, 0.01, 1, 1])), 1.4), {}, "pixels of 10 × 10 µm"),
        (("absent.tif", 1.4), {}, "does not exist"),
    ],
)
def test_sections_that_cannot_be_used_are_refused(arguments, keywords, said):
    with pytest.raises(bmcr_app.BmcrError, match=said):
        bmcr_app.segment_tracer(*arguments, **keywords)


def test_a_registration_is_the_commands_and_takes_images_and_points_the_same_way(template, tmp_path):
    fixed, shift = template.image(), np.array([0.3, -0.1, 0.2])
    flipped = (
        nib.affines.from_matvec(np.eye(3), shift)
        @ fixed.affine
        @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [43, 0, 0])
    )
    data = frozen(fixed.get_fdata(dtype=np.float32)[::-1])
    found = bmcr_app.register(fixed, nib.Nifti1Image(data, flipped), transform="rigid")
    moving = save_nifti(tmp_path / "moving.nii.gz", data, flipped)
    bmcr("register", fixed.get_filename(), moving, tmp_path / "command", "--transform", "rigid")
    found.save(tmp_path / "saved")
    assert voxels(tmp_path / "saved/warped.nii.gz") == pytest.approx(voxels(tmp_path / "command/warped.nii.gz"), abs=1)
    assert np.array_equal(found.warped.dataobj, voxels(tmp_path / "saved/warped.nii.gz"))
    assert found.quality["similarity"] == pytest.approx(
        json.loads((tmp_path / "command/quality.json").read_text())["Similarity"], abs=0.01
    )

    for transform in (found, tmp_path / "saved/moving_to_fixed.h5"):
        assert bmcr_app.apply_transform(shift, transform) == pytest.approx([0, 0, 0], abs=0.02)
        assert bmcr_app.apply_transform([0, 0, 0], transform, inverse=True) == pytest.approx(shift, abs=0.02)
        there = bmcr_app.apply_transform(moving, transform)
        assert there.get_fdata() == pytest.approx(found.warped.get_fdata(), abs=0.01)
        back = bmcr_app.apply_transform(template.atlas(), transform, inverse=True)
        assert np.allclose(back.affine, flipped)
        assert np.mean(np.asarray(back.dataobj)[::-1] == np.asarray(template.atlas().dataobj)) > 0.98
    assert np.array_equal(bmcr_app.apply_transform(data, found).dataobj, found.warped.dataobj)


def test_one_pair_of_channels_must_stand_in_a_list(template):
    with pytest.raises(UsageError, match="list of pairs"):
        bmcr_app.register(image := template.image(), image, channels=(image, image))


def test_pictures_and_their_points_keep_rows_and_columns_apart():
    rows, columns = np.indices((80, 120))
    grain = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((80, 120)), 2)
    fixed = frozen((((rows - 40) / 26) ** 2 + ((columns - 60) / 42) ** 2 < 1) * (1 + 2 * grain) * 100)
    moving = np.roll(fixed, (4, -9), axis=(0, 1))
    found = bmcr_app.register(fixed, moving, pixel_size_um=20, transform="rigid")
    assert np.corrcoef(found.warped.ravel(), fixed.ravel())[0, 1] > 0.99
    moved = bmcr_app.apply_transform(pd.DataFrame({"row": [34], "column": [41], "name": "a"}), found)
    assert moved.iloc[0].to_dict() == pytest.approx({"row": 30, "column": 50, "name": "a"}, abs=0.3)
    ids = np.where(moving > 0, 2**24 + 1, 0)
    assert np.mean(bmcr_app.apply_transform(ids, found, labels=True) == np.where(fixed > 0, 2**24 + 1, 0)) > 0.99
    with pytest.raises(UsageError, match=r"\(array, affine\)"):
        bmcr_app.register(np.ones((9, 9, 9)), np.ones((9, 9, 9)))


def test_images_and_tables_go_between_templates_as_by_the_command(boxes, tmp_path):
    box, other, density = boxes.template("Box"), boxes.template("Other"), boxes["01"].image("density", "Box")
    words = ("--from", "Box", "--to", "Other", "--templates-dir", box.folder.parent)
    bmcr("transform", density.get_filename(), tmp_path / "moved.nii.gz", *words)
    in_um = nib.Nifti1Image(frozen(density.dataobj), np.diag([1000, 1000, 1000, 1]) @ density.affine)
    in_um.header.set_xyzt_units("micron")
    for given in (density, density.get_filename(), (frozen(density.dataobj), density.affine), in_um):
        moved = bmcr_app.apply_transform(given, source=box, target="Other")
        assert moved.get_fdata() == pytest.approx(voxels(tmp_path / "moved.nii.gz"), abs=1e-5)
        assert np.allclose(moved.affine, other.affine)
    assert np.array_equal(moved.get_fdata() > 0.25, other.image().get_fdata() > 0)

    (tmp_path / "points.csv").write_text("Name;X;Y;Z;code\nNA;1,5;2,0;-1,0;007\n")
    bmcr("transform", tmp_path / "points.csv", tmp_path / "moved.tsv", *words)
    table = bmcr_app.apply_transform(tmp_path / "points.csv", source="Box", target=other)
    assert table[XYZ].to_numpy() == pytest.approx(points_of(tmp_path / "moved.tsv"))
    assert table[XYZ].to_numpy()[0] == pytest.approx(study.TO_OTHER + np.array([1.5, 2, -1]))
    assert table.loc[0, ["Name", "code"]].tolist() == ["NA", "007"]
    with pytest.warns(DataWarning) as caught:
        bmcr_app.apply_transform(table, other.folder / "tpl-Other_from-Box_mode-image_xfm.h5")
    assert "lies in the space Other, but is taken to lie in Box" in str(caught[0].message)


def test_labels_are_never_mixed_in_silence(boxes):
    box = boxes.template("Box")
    between = (np.zeros((20, 20, 20)), nib.affines.from_matvec(np.eye(3) / 4, study.TO_OTHER - [2.05, 2.05, 2.05]))
    how = {"source": box, "target": "Other", "reference": between}
    ids = {0, *study.REGIONS}
    assert set(np.unique(bmcr_app.apply_transform(box.atlas(), **how).dataobj)) == ids
    bare = (np.asarray(box.atlas().dataobj), box.affine)
    assert set(np.unique(bmcr_app.apply_transform(bare, labels=True, **how).dataobj)) == ids
    with pytest.warns(DataWarning, match="labels=True"):
        assert len(np.unique(bmcr_app.apply_transform(bare, **how).dataobj)) > len(ids)
    with pytest.raises(DataError, match="no affine"):
        bmcr_app.apply_transform(nib.Nifti1Image(bare[0], None), **how)


def test_the_direction_of_axons_turns_with_their_image(tmp_path):
    from bmcr_app.spaces.itk import write_transform
    from bmcr_app.spaces.transforms import Linear, Transform

    affine = nib.affines.from_matvec(np.eye(3), [-1, -1, -1])
    along_x = save_nifti(
        tmp_path / "sub-01_desc-axon_orientation.nii.gz", np.tile(np.float32([0.5, 0, 0]), (3, 3, 3, 1)), affine
    )
    write_transform(tmp_path / "turn.h5", Transform((Linear(np.eye(4)[[1, 0, 2, 3]] * [[1], [-1], [1], [1]]),)))
    turned = bmcr_app.apply_transform(nib.load(along_x), tmp_path / "turn.h5", reference=along_x)
    assert np.abs(turned.get_fdata()[1, 1, 1]) == pytest.approx([0, 0.5, 0], abs=1e-5)
    with pytest.warns(DataWarning, match="directions=True"):
        bmcr_app.apply_transform(turned, tmp_path / "turn.h5", reference=along_x)


def test_flatmaps_are_the_commands_and_lead_back(subject, template, tmp_path):
    density, cells = subject.image("density", "Phantom"), subject.cells("Phantom")
    words = ("--from", "Phantom", "--to", "flatmap", "--templates-dir", template.folder.parent)
    bmcr("transform", density.get_filename(), tmp_path / "stack.nii.gz", "--hemi", "L", *words)
    stack, written = bmcr_app.to_flatmap(density, template, hemi="L"), nib.load(tmp_path / "stack.nii.gz")
    assert stack.get_fdata().any() and np.array_equal(stack.dataobj, written.dataobj)
    assert np.allclose(stack.affine, written.affine)
    assert (
        np.corrcoef(bmcr_app.from_flatmap(stack, template).get_fdata().ravel(), density.get_fdata().ravel())[0, 1] > 0.3
    )

    points = pd.DataFrame([[-0.7, 0, 0.1], [0.3, 0.1, 0.5], [0, 0, 0]], columns=XYZ, index=[7, 8, 9])
    points.to_csv(tmp_path / "points.tsv", sep="\t", index=False)
    bmcr("transform", tmp_path / "points.tsv", tmp_path / "flat.tsv", *words)
    with pytest.warns(DataWarning, match="1 of the 3 points"):
        flat = bmcr_app.to_flatmap(points, template)
    pd.testing.assert_frame_equal(
        flat.reset_index(drop=True), pd.read_csv(tmp_path / "flat.tsv", sep="\t"), check_dtype=False
    )
    assert list(flat["flat_hemisphere"].iloc[:2]) == ["L", "R"]
    assert bmcr_app.from_flatmap(flat, template)[XYZ].to_numpy()[:2] == pytest.approx(points.to_numpy()[:2], abs=0.05)
    with pytest.raises(UsageError, match='hemi="L" or hemi="R"'):
        bmcr_app.to_flatmap(density, template)
    with pytest.raises(UsageError, match="hemisphere L"):
        bmcr_app.from_flatmap(stack, template, "R")
    with pytest.raises(UsageError, match="taken to lie in flatmap"):
        bmcr_app.from_flatmap(cells, template)


def test_places_are_named_as_by_the_command(boxes, tmp_path):
    box = boxes.template("Box")
    points = pd.DataFrame({"name": ["01", "NA"], "x": [-1.6, 3], "y": [-0.9, 1.5], "z": [1.4, 1.5]})
    points.to_csv(tmp_path / "points.tsv", sep="\t", index=False)
    words = ("--space", "Box", "--templates-dir", box.folder.parent, "--output", tmp_path / "named.tsv")
    bmcr("whereami", "--points", tmp_path / "points.tsv", *words)
    found, written = bmcr_app.whereami(points, box), rows_of(tmp_path / "named.tsv")
    assert list(found) == list(written[0])
    kept = ["label", "space", "atlas", "name", "hemisphere"]
    assert found[kept].to_dict("records") == [{key: row[key] for key in kept} for row in written]
    assert list(found["distance"]) == [float(row["distance"]) for row in written]

    here = bmcr_app.whereami((-1.6, -0.9, 1.4), "Box", radius_um=0, templates_dir=str(box.folder.parent))
    assert here[["index", "name", "hemisphere"]].to_numpy().tolist() == [
        [2**24 + 1, "Back cortex", "L"],
        [5, "Far blob", "L"],
    ]
    clusters = bmcr_app.whereami(boxes["01"].image("density", "Box"), box, atlas="Areas", threshold=0.1)
    assert clusters[["cluster", "name", "share"]].to_numpy().tolist() == [[1, "Back cortex", 1]]
    with pytest.raises(UsageError, match=r"`radius_um` 0\.5 is in µm"):
        bmcr_app.whereami(points, box, radius_um=0.5)
