from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from bmcr_app.io import files
from bmcr_app.io.bids.raw import register_subject
from bmcr_app.io.tiles.numbering import section_numbers
from support import brains
from support.app import bmcr, bmcr_app, micr, rows_of, stamps_of, validator_errors
from support.steps import run_steps

BRAIN = brains.tiny_brain()
GEOMETRY = ("--subject", "01", "--orientation", "rip", "--pixel-size", 10, 10, "--spacing", 50)


def stitched(bids):
    (config := bids.parent / "config.toml").write_text("[shading]\nchannels = []\n")
    plan = run_steps(bids, out := bids.parent / "out", config)
    return zarr.open_array(micr(out, "space-2PE_desc-stitched_2PE.ome.zarr") / "0")[:], " ".join(plan.warnings)


def folder_of(folder, stack, endings=(".tif",)):
    folder.mkdir(parents=True)
    for number, pixels in enumerate(stack, start=1):
        Image.fromarray(pixels).save(folder / f"coupe é slice{number}{endings[number % len(endings)]}", quality=100)
    for litter in ("Thumbs.db", "._coupe é slice1.tif", "notes.txt"):
        (folder / litter).write_text("litter")
    return folder


def test_plain_folders_become_valid_bids_with_every_pixel_in_order(tmp_path):
    folders = [
        folder_of(tmp_path / "lab data" / name, BRAIN[i], (".TIF", ".tiff", ".png")) for i, name in enumerate("rgb")
    ]
    before, bids = stamps_of(tmp_path), tmp_path / "bids"
    words = ("--background", folders[0], "--tracer", folders[1], "--injection", folders[2])
    bmcr("import", "sections", bids, *GEOMETRY, *words)
    assert stamps_of(tmp_path / "lab data") == before
    assert "--overwrite" in bmcr("import", "sections", bids, *GEOMETRY, *words, check=False).text
    brains.write_tissuecyte(tmp_path / "scope", BRAIN[:, :2])
    bmcr("import", "tiles", bids, tmp_path / "scope", "--subject", "02", "--orientation", "RIP")
    assert validator_errors(bids) == []
    assert np.array_equal(stitched(bids)[0], BRAIN)


def test_jpeg_is_converted(tmp_path):
    eight_bit = (BRAIN[0] // 4).astype(np.uint8)
    folder = folder_of(tmp_path / "jpeg", np.repeat(eight_bit[..., None], 3, axis=3), (".JPG",))
    bmcr("import", "sections", tmp_path / "bids", *GEOMETRY, "--background", folder)
    assert np.abs(stitched(tmp_path / "bids")[0][0].astype(int) - eight_bit).max() <= 2


def test_a_section_that_is_missing_or_damaged_in_one_channel_shifts_nothing(tmp_path):
    red, green = (folder_of(tmp_path / name, BRAIN[i]) for i, name in enumerate("rg"))
    (green / "coupe é slice3.tif").unlink()
    (red / "coupe é slice10.tif").write_bytes((red / "coupe é slice10.tif").read_bytes()[:3000])
    outcome = bmcr("import", "sections", tmp_path / "bids", *GEOMETRY, "--background", red, "--tracer", green)
    pixels, warnings = stitched(tmp_path / "bids")
    assert np.array_equal(pixels, BRAIN[:2] * np.isin(np.arange(12), (2, 9), invert=True)[:, None, None])
    assert all(
        "slice10.tif is damaged" in text and "tracer image is missing" in text for text in (outcome.text, warnings)
    )


@pytest.mark.parametrize(
    ("names", "pattern", "numbers", "warned"),
    [
        (["s1", "s2", "s3", "s5"], None, [1, 2, 3, 5], True),
        (["b2_z010", "b2_z020", "b2_z040", "b2_z050"], None, [1, 2, 4, 5], True),
        (["s0", "s1", "s2"], None, [0, 1, 2], False),
        (["s1", "s2", "s10"], None, [1, 2, 3], True),
        (["a1_0009", "a2_0001", "a3_0005"], r"_(\d+)", [9, 1, 5], False),
    ],
)
def test_section_numbers_come_from_names(tmp_path, names, pattern, numbers, warned):
    notes = []
    assert section_numbers([tmp_path / f"{name}.tif" for name in names], pattern, notes) == numbers
    assert bool(notes) == warned


def test_a_fiji_folder_for_each_section_is_imported_with_one_table(tmp_path):
    for section in (1, 2):
        (folder := tmp_path / "scan" / f"section {section}").mkdir(parents=True)
        lines = ["# made by Fiji", "dim = 2", ""]
        for name, left in (("Left é", 0), ("right", 80)):
            brains.write_tiff(folder / f"{name}.TIF", BRAIN[::-1, section, :, left : left + 120])
            lines.append(f"{name}.tif; ; ({left - 30.0}, -5.0)")
        (folder / "TileConfiguration.txt").write_text("\r\n".join(lines), encoding="utf-8")
    roles = ("--channel-roles", "injection", "tracer", "background")
    bmcr("import", "tiles", bids := tmp_path / "bids", tmp_path / "scan", *GEOMETRY, *roles)
    assert sorted(path.name for path in bids.glob("sourcedata/**/*.*") if path.suffix != ".TIF") == [
        "tiles.json",
        "tiles.tsv",
    ]
    assert np.array_equal(stitched(bids)[0], BRAIN[::-1, 1:3])


def test_an_imported_tissuecyte_folder_gives_the_brain(tmp_path):
    brains.write_tissuecyte(tmp_path / "scope", BRAIN, stage=lambda row, column: (row, -column))
    bmcr("import", "tiles", tmp_path / "bids", tmp_path / "scope", "--subject", "01", "--orientation", "RIP", "--link")
    assert np.array_equal(stitched(tmp_path / "bids")[0], BRAIN)


@pytest.mark.parametrize("mistake", ["millimetres", "no orientation", "mixed shape", "twins", "label"])
def test_a_refused_import_creates_nothing(tmp_path, mistake):
    folder, words = folder_of(tmp_path / "in", BRAIN[0, :3]), list(GEOMETRY)
    said = {"millimetres": "write 10 and", "no orientation": "--orientation", "mixed shape": "slice2.tif has 200 × 9"}
    said |= {"twins": "are both section 2", "label": "only letters and digits"}
    if mistake == "millimetres":
        words[5] = 0.01
    elif mistake == "no orientation":
        del words[2:4]
    elif mistake == "label":
        words[1] = "../01"
    else:
        tifffile.imwrite(
            folder / ("coupe é slice2.tif" if mistake == "mixed shape" else "coupe é slice02.tif"), BRAIN[0, 0, :9]
        )
    outcome = bmcr("import", "sections", tmp_path / "bids", *words, "--background", folder, check=False)
    assert (outcome.status in (64, 65), said[mistake] in outcome.text) == (True, True), outcome.text
    assert not (tmp_path / "bids").exists()


def test_imports_side_by_side_are_all_listed_and_the_users_cells_stay_as_they_are(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tgenotype\nsub-a\t+/-\n")
    labels = [f"{number:02}" for number in range(16)]
    for label in labels:
        (tmp_path / f"sub-{label}").mkdir()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda label: register_subject(tmp_path, {"sub": label}), labels))
    found = {row["participant_id"]: row["genotype"] for row in rows_of(tmp_path / "participants.tsv")}
    assert found == {"sub-a": "+/-", **{f"sub-{label}": "n/a" for label in labels}}


def test_a_killed_import_leaves_no_new_tiles_under_the_old_sidecar_and_no_copy_for_good(tmp_path, monkeypatch):
    brains.write_tissuecyte(tmp_path / "scope", BRAIN[:, :2])
    words = ("import", "tiles", bids := tmp_path / "bids", tmp_path / "scope", "--subject", "01", "--overwrite")
    bmcr(*words, "--orientation", "LIP")
    (bids / "sourcedata/sub-01/.0123abcd.tiles").mkdir()

    def killed_once_the_tiles_are_in_place(path, real=files.remove):
        if path.name.startswith(".old"):
            raise KeyboardInterrupt
        real(path)

    with monkeypatch.context() as patch:
        patch.setattr(files, "remove", killed_once_the_tiles_are_in_place)
        assert bmcr(*words, "--orientation", "RIP", check=False).status == 130
    assert bmcr_app(bids, tmp_path / "out", "--dry-run", check=False).status == 65
    bmcr(*words, "--orientation", "RIP")
    assert sorted(path.name for path in (bids / "sourcedata/sub-01").iterdir()) == ["tiles", "tiles.json"]
