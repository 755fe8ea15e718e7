import json

import ants
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from registration.phantoms import Subject, anatomy, box, template

from bmcr_app.api.register_inputs import read_landmarks
from bmcr_app.cli.tools import main
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Grid
from bmcr_app.io.images.nifti import read_volume, write_volume
from bmcr_app.spaces.itk import read_transform
from bmcr_app.spaces.resample import sample_linear
from bmcr_app.spaces.transforms import TransformPair

SUBJECT = Subject(turn_degrees=(10, 5, -12), grid=box((0.8, 1.0, 0.7)))
LPS = np.array([-1, -1, 1])


def run(*words):
    return main(["register", *map(str, words)])


def read_pair(folder):
    return TransformPair(read_transform(folder / "moving_to_fixed.h5"), read_transform(folder / "fixed_to_moving.h5"))


@pytest.fixture
def volumes(tmp_path):
    paths = tmp_path / "fixed.nii.gz", tmp_path / "moving.nii.gz"
    write_volume(paths[0], template(box(0.8)))
    write_volume(paths[1], SUBJECT.scan().crop((slice(None, None, -1), slice(None), slice(None))))
    return paths


def check_ants_agrees(fixed, moving, out, points):
    """On the warped image, and on points in both directions."""
    theirs = ants.apply_transforms(fixed, moving, [str(out / "moving_to_fixed.h5")]).numpy()
    ours = ants.image_read(str(out / "warped.nii.gz"))
    assert ants.image_physical_space_consistency(ours, fixed)
    assert np.corrcoef(theirs.ravel(), ours.numpy().ravel())[0, 1] > 0.995
    n = fixed.dimension
    for name in ("fixed_to_moving.h5", "moving_to_fixed.h5"):
        table = pd.DataFrame((points * LPS)[:, :n], columns=list("xyz"[:n]))
        moved = ants.apply_transforms_to_points(n, table, [str(out / name)]).to_numpy()
        points = read_transform(out / name).map_points(points)
        assert np.allclose(moved, (points * LPS)[:, :n], atol=1e-3)


@pytest.mark.parametrize("engine", ["fast", "ants"])
def test_ants_applies_the_transforms_of_volumes(volumes, tmp_path, engine, capsys):
    out = tmp_path / "out"
    assert run(*volumes, out, "--engine", engine) == 0
    assert "Warning" not in capsys.readouterr().err
    assert SUBJECT.error_mm(read_pair(out)) < 0.25
    check_ants_agrees(*(ants.image_read(str(path)) for path in volumes), out, SUBJECT.brain_points()[::20])
    for name, path in zip(("moving_to_fixed.json", "fixed_to_moving.json"), volumes, strict=True):
        assert Grid.from_json(json.loads((out / name).read_text())["Reference"]).matches(read_volume(path).grid)
    assert json.loads((out / "quality.json").read_text())["Similarity"] > 0.7
    change = read_volume(out / "jacobian.nii.gz")
    in_brain = sample_linear(change, SUBJECT.in_template(SUBJECT.brain_points()))
    assert in_brain.mean() == pytest.approx(1, abs=0.1) and in_brain.std() > 0.01


@pytest.mark.parametrize("engine", ["fast", "ants"])
def test_ants_applies_the_transforms_of_pictures(tmp_path, engine):
    def seen(columns, rows, moved):
        """Where the pixels of a picture lie in the brain."""
        x, y = 0.25 * (columns - 60), 0.25 * (rows - 70)
        if moved:
            x, y = 0.94 * x - 0.34 * y + 0.5 * np.sin(y / 4), 0.34 * x + 0.94 * y - 1
        return np.stack([x, y, np.ones_like(x)], axis=-1)

    fixed, moving = (anatomy(seen(*np.indices(shape), moved)) for shape, moved in (((120, 140), 0), ((132, 150), 1)))
    fixed, moving = (200 * fixed).astype(np.uint8), (250 - 200 * moving).astype(np.uint8)  # dark field, bright field
    Image.fromarray(fixed.T).save(tmp_path / "fixed.tif")
    Image.fromarray(moving.T).convert("RGB").save(tmp_path / "moving.png")
    out = tmp_path / "out"
    assert run(tmp_path / "fixed.tif", tmp_path / "moving.png", out, "--pixel-size", 250, "--engine", engine) == 0

    pixels = np.random.default_rng(0).uniform((40, 45), (80, 95), (50, 2))
    points = np.c_[-0.25 * pixels, np.zeros(50)]
    landed = read_pair(out).transform_points(points)[:, :2] / -0.25
    assert np.median(np.linalg.norm(seen(*landed.T, 0) - seen(*pixels.T, 1), axis=1)) < 0.15
    images = [ants.from_numpy(data.astype(np.float32), spacing=(0.25, 0.25)) for data in (fixed, moving)]
    theirs = ants.apply_transforms(*images, [str(out / "moving_to_fixed.h5")])
    assert ants.image_read(str(out / "warped.nii.gz")).dimension == theirs.dimension == 2
    check_ants_agrees(*images, out, points)


@pytest.mark.parametrize(("unit", "per_mm"), [("micron", 1000), ("meter", 0.001)])
def test_an_untidy_header_gives_the_clean_files_result(volumes, tmp_path, unit, per_mm):
    """Another unit, a qform that disagrees, a trailing axis of one and NaN for zero, all at once."""
    clean = read_volume(volumes[1])
    clean = clean.with_data(np.where(clean.data > 150, clean.data, 0))
    write_volume(volumes[1], clean)
    untidy = nib.Nifti1Image(np.where(clean.data > 0, clean.data, np.nan)[..., None], None)
    untidy.set_qform(np.eye(4), code="scanner")
    untidy.set_sform(np.diag([per_mm] * 3 + [1]) @ clean.affine, code="aligned")
    untidy.header.set_xyzt_units(unit)
    nib.save(untidy, tmp_path / "untidy.nii")
    found = []
    for moving in (volumes[1], tmp_path / "untidy.nii"):
        assert run(volumes[0], moving, tmp_path / "out", "--transform", "affine") == 0
        found.append(read_pair(tmp_path / "out").transform_points(SUBJECT.brain_points()))
    assert np.abs(found[0] - found[1]).max() < 0.02


def test_mistakes_get_one_message_and_leave_nothing(volumes, tmp_path, capsys):
    fixed, moving = volumes
    picture, empty, huge = tmp_path / "a.png", tmp_path / "empty.nii", tmp_path / "huge.nii"
    Image.new("L", (20, 20)).save(picture)
    nib.save(nib.Nifti1Image(np.zeros((9, 9, 9), np.uint8), np.eye(4)), empty)
    nib.save(nib.Nifti1Image(template().data, np.diag([700, 700, 700, 1])), huge)
    out, before = tmp_path / "out", set(tmp_path.iterdir())
    for words, status, message in [
        ((fixed, huge, out), 65, "huge.nii"),
        ((fixed, moving, out, "--fixed-mask", empty), 65, "empty.nii is an empty mask"),
        ((picture, picture, out), 64, "--pixel-size"),
        ((picture, picture, out, "--pixel-size", 0.01), 65, "If the value is in mm"),
        ((fixed, moving, out, "--pixel-size", 5), 64, "Leave out --pixel-size"),
        ((fixed, moving, out, "--smoothness", 99), 64, "--smoothness is 99"),
        ((fixed, tmp_path / "absent.nii", out), 66, "does not exist"),
        ((fixed, moving, picture / "out"), 73, "a.png is not a folder"),
    ]:
        assert run(*words) == status
        error = capsys.readouterr().err
        assert message in error and error.count("\n") == 1
    assert set(tmp_path.iterdir()) == before


def test_landmarks_are_paired_by_name(tmp_path):
    one, other = tmp_path / "one.tsv", tmp_path / "other.csv"
    one.write_text("name\tx\ty\tz\nac\t1\t2\t3\npc\t4\t5\t6\n")
    other.write_text("Name;X;Y;Z\nPC;4,5;5;6\nAC;1,5;2;3\n")
    landmarks = read_landmarks(one, other)
    assert np.allclose(landmarks.moving_points - landmarks.fixed_points, [0.5, 0, 0])
    other.write_text("name,x,y,z\nac,1,2,3\nobex,4,5,6\n")
    with pytest.raises(DataError, match="'pc'"):
        read_landmarks(one, other)
