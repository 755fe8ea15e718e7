"""TissueCyte folders as labs keep them, and the pixel size that their overlaps show."""

import json
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.dataset import index_subject
from bmcr_app.io.tiles.bakingtray import recipe_for
from bmcr_app.io.tiles.pixels import read_tile
from bmcr_app.io.tiles.stack import inspect_series
from bmcr_app.io.tiles.tissuecyte import read_tissuecyte
from bmcr_app.stpt.alignment import stage_arrangements
from bmcr_app.stpt.pixel_size import measure_pixel_size
from support import brains
from support.app import bmcr, micr, voxels
from support.steps import plan_of, run_steps

TILE, STEP = 64, 48
PLACES = [(0, 0), (STEP, 0), (STEP, STEP), (0, STEP)]
KEYS = {"Sample ID": "M7", "mrows": 2, "mcolumns": 2, "mrowres": 480, "mcolumnres": 480, "xres": 10, "yres": 10}
IMPORT = ("--subject", "01", "--orientation", "RIP")


def texture(seed, size=TILE + STEP):
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((size, size)), 1.2)
    return (1000 + 100 * grain / grain.std()).astype(np.uint16)


def write_run(folder, seeds, *, cancelled_after=None, ending="tif", by_channel=False, **keys):
    """`seeds` has the texture of each section, by number. Its pixels are 10 µm, and channel 2 is half of channel 1."""
    keys = {**KEYS, "sectionres": 50, "sections": len(seeds), **keys}
    header, layers = "".join(f"{key}:{value}\n" for key, value in keys.items()), keys.get("layers", 1)
    tops = [folder.with_name(f"{folder.name}_ch{c}") if by_channel else folder for c in (1, 2)]
    for place, (number, seed) in enumerate(seeds.items()):
        tiles = [texture(seed + 100 * k)[r : r + TILE, c : c + TILE] for k in range(layers) for r, c in PLACES]
        for channel, top in enumerate(tops, start=1):
            (own := top / f"M7-{number:04}").mkdir(parents=True, exist_ok=True)
            for index, tile in enumerate(tiles[: cancelled_after if number == max(seeds) else None]):
                Image.fromarray(tile // channel).save(
                    own / f"0102-0900-{place * len(tiles) + index}_0{channel}.{ending}"
                )
        stage = "".join(f"XPos0:{-100 * row}\nYPos0:{100 * column}\n" for row, column in PLACES)
        (tops[0] / own.name / f"Mosaic_{own.name}.txt").write_text(header + stage)
    (tops[0] / "Mosaic_M7.txt").write_text(header)
    return folder


def read(folder):
    """The seed of each section by its number, as its last tile shows it, and the warnings."""
    stack, sections, notes = inspect_series(read_tissuecyte({}, folder, {"AnatomicalOrientation": "RIP"}, folder))
    seeds = {}
    for section in sections:
        background, tracer = read_tile(stack, section, 3)
        assert np.array_equal(tracer, background // 2)
        (seeds[section.number],) = (s for s in range(10) if np.array_equal(texture(s)[:TILE, STEP:], background))
    return seeds, " ".join(notes)


RUNS = {
    "numbers go on": ({1: 1, 2: 2}, {}, {3: 3, 4: 4}, [1, 2, 3, 4], ""),
    "cancelled between sections": ({1: 1, 2: 2}, {"sections": 500}, {3: 3, 4: 4}, [1, 2, 3, 4], ""),
    "numbers start again": ({1: 1, 2: 2}, {}, {1: 3, 2: 4}, [1, 2, 3, 4], "at section 3"),
    "a section is repeated": ({1: 1, 2: 2}, {}, {2: 3, 3: 4}, [1, 3, 4], "2 was imaged twice, and is taken from M7B"),
    "cancelled in a section": ({1: 1, 2: 2}, {"cancelled_after": 2}, {2: 3, 3: 4}, [1, 3, 4], "taken from M7B"),
    "cancelled, and from 1 again": ({1: 1, 2: 2}, {"cancelled_after": 1}, {1: 3, 2: 4}, [1, 3, 4], "at section 2"),
}


@pytest.mark.parametrize("form", [{}, {"ending": "png", "by_channel": True}])
@pytest.mark.parametrize("case", RUNS)
def test_the_runs_of_a_brain_make_one_sequence(tmp_path, case, form):
    first, options, second, expected, said = RUNS[case]
    write_run(tmp_path / "M7A", first, **options, **form)
    write_run(tmp_path / "M7B", second, **form)
    for name in ("additional_data", "Fused", "trigger"):
        write_run(tmp_path / name, {9: 9})
    seeds, notes = read(tmp_path)
    assert seeds == dict(enumerate(expected, start=1))
    assert said in notes if said else not notes


def test_a_repeat_that_was_itself_cancelled_gives_way_and_dates_order_the_runs(tmp_path):
    write_run(tmp_path / "start", {1: 1, 2: 2}, acqDate="12/31/2019 11:10:49 PM")
    write_run(tmp_path / "again", {2: 3}, cancelled_after=3, acqDate="1/1/2020 9:00:00 AM")
    assert read(tmp_path) == ({1: 1, 2: 2}, "Section 2 was imaged twice, and is taken from start.")


@pytest.mark.parametrize(("keys", "said"), [({"xres": 12}, "xres:10, but .*xres:12"), ({"Sample ID": "M8"}, "'m8'")])
def test_runs_that_are_not_of_one_brain_are_refused(tmp_path, keys, said):
    write_run(tmp_path / "A", {1: 1})
    write_run(tmp_path / "B", {1: 2}, **keys)
    with pytest.raises(DataError, match=said):
        read(tmp_path)


def in_place(root, seeds, sidecar=None, **keys):
    brains.write_json(root / "dataset_description.json", {"Name": "runs", "BIDSVersion": "1.10.0"})
    brains.write_json(root / "sourcedata/sub-01/tissuecyte.json", {"AnatomicalOrientation": "RIP", **(sidecar or {})})
    write_run(root / "sourcedata/sub-01/tissuecyte", seeds, **keys)
    return root


def restate(path, **keys):
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))


@pytest.mark.parametrize(("zres", "layers"), [(5, 2), (12.5, 2), (7.5, 3), (3.1, 4)])
def test_optical_layers_lie_twice_zres_apart_also_after_an_import(tmp_path, zres, layers):
    bids = in_place(tmp_path / "bids", {n: n for n in range(1, 5)}, layers=layers, Zscan=1, zres=zres)
    bmcr("import", "tiles", tmp_path / "imported", bids / "sourcedata/sub-01/tissuecyte", *IMPORT, "--link")
    for root in (bids, tmp_path / "imported"):
        stack, sections, notes = inspect_series(index_subject(root, "01").series[0])
        depths = [stack.slot(section) * stack.spacing_mm * 1000 for section in sections]
        assert depths == pytest.approx([50 * n + 2 * zres * k for n in range(4) for k in range(layers)], abs=zres / 5)
        assert "is missing" not in " ".join(notes)


def test_layers_that_reach_beyond_their_cut_are_refused(tmp_path):
    with pytest.raises(DataError, match="2 × zres = 60 µm apart, do not fit"):
        read(write_run(tmp_path / "a", {1: 1}, layers=2, Zscan=1, zres=30))


@pytest.mark.parametrize("seed", range(8))
def test_the_pixel_size_is_found_however_the_stage_lies(seed):
    rng, arrangement = np.random.default_rng(seed), list(stage_arrangements())[seed]
    true_mm, places = rng.uniform(0.8, 1.3, 2) / 1000, np.array([(r, c) for r in (0, 100, 200) for c in (0, 104, 208)])
    sections = [rng.poisson(texture(seed + k, 340)) for k in range(2)]

    def load(section, tile):
        row, column = places[tile]
        return sections[section][row : row + 128, column : column + 128]

    stage_mm = [places * true_mm @ arrangement + rng.normal(0, 1e-4, places.shape) for _ in sections]
    assert measure_pixel_size(load, stage_mm, (0.001, 0.001)) == pytest.approx(true_mm, rel=0.003)
    assert measure_pixel_size(lambda *_: rng.poisson(100, (128, 128)), stage_mm, (0.001, 0.001)) is None


def test_an_import_takes_the_measured_pixel_size_unless_the_user_gives_one(tmp_path):
    write_run(tmp_path / "scope/M7A", {1: 1, 2: 2}, xres=8.75, yres=8.75)
    for name, words, size, said in (("a", (), 10, "not the nominal 8.75"), ("b", ("--pixel-size", 9, 9), 9, "19% too")):
        assert said in bmcr("import", "tiles", tmp_path / name, tmp_path / "scope", *IMPORT, *words).text
        (job,) = plan_of(tmp_path / name, tmp_path / "out").acquisitions
        assert job.stack.pixel_mm == pytest.approx((size / 1000,) * 2, rel=0.002)
        assert "Pixels are" not in " ".join(job.notes)
    restate(tmp_path / "b/sourcedata/sub-01/tiles.json", PixelSizeChecked=False)  # as bmcr-app 0.1.0 left it
    assert "begin PixelSize in tiles.json with" in " ".join(
        plan_of(tmp_path / "b", tmp_path / "out").acquisitions[0].notes
    )


def stitches_of(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("sub-01/.records/*/stitch/*.json")}


def test_a_brain_keeps_the_sizes_that_it_was_stitched_with(tmp_path):
    """Stated sizes stand in for what bmcr-app 0.1.0 took from the Mosaic file."""
    keys = {"xres": 8.75, "yres": 8.75, "layers": 2, "Zscan": 1, "zres": 5, "channels": 1}
    sidecar = {"ChannelRoles": ["background", "other"]}
    bids = in_place(
        tmp_path / "bids", {1: 1, 2: 2}, {**sidecar, "PixelSize": [8.75, 8.75, 25], "PixelSizeUnits": "um"}, **keys
    )
    run_steps(bids, old := tmp_path / "old")
    brains.write_json(bids / "sourcedata/sub-01/tissuecyte.json", {"AnatomicalOrientation": "RIP", **sidecar})
    before, warnings = stitches_of(old), " ".join(run_steps(bids, old).warnings)
    assert before and stitches_of(old) == before
    assert "volumes come out 23% too small" in warnings and "truly lie 2 × zres apart" in warnings

    first = run_steps(bids, new := tmp_path / "new")
    assert first.acquisitions[0].stack.pixel_mm == pytest.approx((0.01, 0.01), rel=0.002)
    assert voxels(micr(new, "space-2PE_desc-coverage_probseg.nii.gz")).max() > 0
    before = stitches_of(new)
    assert run_steps(bids, new).warnings == first.warnings
    shutil.rmtree(bids / "sourcedata/sub-01/tissuecyte/M7-0001")  # the rest would measure a little differently
    assert (
        run_steps(bids, new).acquisitions[0].stack.pixel_mm == first.acquisitions[0].stack.pixel_mm
        and stitches_of(new) == before
    )


def test_stage_axes_can_be_stated_after_an_import(tmp_path):
    brains.write_tissuecyte(tmp_path / "scope", brains.tiny_brain()[:, :2], stage=lambda row, column: (column, -row))
    bmcr("import", "tiles", tmp_path / "bids", tmp_path / "scope", *IMPORT, "--link")
    restate(tmp_path / "bids/sourcedata/sub-01/tiles.json", StageAxes=["+X", "-Y"])
    (series,) = index_subject(tmp_path / "bids", "01").series
    assert series.acquisition.stage_known
    assert np.allclose(series.sections[0].positions_mm[:3], [[0, 0], [0.6, 0], [0.6, 0.55]])


def test_fijis_registered_stacks_may_lie_a_fraction_of_a_plane_apart(tmp_path):
    stack, lines = np.array([texture(seed) for seed in range(3)]), ["dim = 3"]
    (tmp_path / "tiles").mkdir()
    for index, ((r, c), z) in enumerate(zip(PLACES, (0, 0.04, -0.02, 0.3), strict=True)):
        tile = stack[:, r : r + TILE, c : c + TILE]
        tifffile.imwrite(tmp_path / f"tiles/t{index}.tif", tile, imagej=True, metadata={"axes": "ZYX"})
        lines.append(f"t{index}.tif; ; ({c}, {r}, {z})")
    (listing := tmp_path / "tiles/TileConfiguration.registered.txt").write_text("\n".join(lines))
    words = (*IMPORT, "--pixel-size", 20, 20, "--spacing", 50)
    bmcr("import", "tiles", tmp_path / "bids", tmp_path / "tiles", *words)
    assert plan_of(tmp_path / "bids", tmp_path / "out").acquisitions[0].nominal.shape == stack.shape
    listing.write_text("\n".join(lines).replace("0.3)", "0.5)"))
    assert (
        "not a whole number of sections" in bmcr("import", "tiles", tmp_path / "b", listing, *words, check=False).text
    )


RECIPE = """mosaic: {sliceThickness: 0.05, numOpticalPlanes: 8.0}
StitchingParameters:
  VoxelSize: {X: 2.23, Y: 2.335}
VoxelSize: {X: 2.278, Y: 2.278, Z: 6.3}
"""


def test_a_bakingtray_recipe_gives_the_stitched_sizes_and_not_the_nominal_ones(tmp_path):
    (channel := tmp_path / "stitchedImages_050" / "2").mkdir(parents=True)
    assert recipe_for(channel) is None
    (tmp_path / "recipe_XY_210521.yml").write_text(RECIPE)
    recipe = recipe_for(channel)
    assert (recipe.pixel_um, recipe.spacing_um) == ((4.67, 4.46), 6.25)
    assert recipe.section_number(channel / "section_003_02.tif") == 18
    (tmp_path / "recipe_XY_210522.yml").write_text(RECIPE.replace("0.05", "0.04"))
    with pytest.raises(DataError, match="give different sizes"):
        recipe_for(channel)


def test_stitchits_sections_are_imported_by_their_recipe(tmp_path):
    (tmp_path / "recipe_XY_210521.yml").write_text(RECIPE.replace("8.0", "2.0"))
    top = tmp_path / "stitchedImages_100"
    for channel in "23":
        (top / channel).mkdir(parents=True)
        for cut, plane in ((1, 1), (1, 2), (2, 2), (3, 1), (3, 2)):
            tifffile.imwrite(top / channel / f"section_{cut:03}_{plane:02}.tif", texture(cut) // int(channel))

    def imported(name, *words, glob=""):
        sources = ("--background", top / "2" / glob, "--tracer", top / "3" / glob)
        return bmcr("import", "sections", tmp_path / name, *IMPORT, *sources, *words, check=False)

    def depths_um(name):
        (series,) = index_subject(tmp_path / name, "01").series
        assert series.acquisition.pixel_mm == pytest.approx((0.00223, 0.002335))
        return [round(1000 * (one.z_mm - series.sections[0].z_mm)) for one in series.sections]

    assert imported("all").status == 0 and depths_um("all") == [0, 25, 75, 100, 125]
    for name, words in (("second", ()), ("stated", ("--spacing", 50))):
        assert imported(name, *words, glob="*_02.tif").status == 0 and depths_um(name) == [0, 50, 100]
    refused = imported("wrong", "--pixel-size", 2, 2)
    assert refused.status == 65 and "says 2 × 2 µm" in refused.text and "says 2.335 × 2.23 µm" in refused.text
    assert "recipe is overruled" in imported("sure", "--pixel-size", 2, 2, "--overrule-header").text
