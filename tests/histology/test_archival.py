"""A drawer of Nissl slides, from the import to the page."""

import json
import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import tifffile
import zarr

from bmcr_app.io.images import nifti
from bmcr_app.simulate.histology import Cutting, Microtome
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.workflows.histology.workflow import init_histology_wf
from support import mounted
from support.app import bmcr_app, micr, rows_of, stamps_of, validator_errors, voxels
from support.mounted import annotate, misses, phantom, returned_cells, run_histology
from support.results import differences, results_of
from support.versions import FITTED, check_versions

FACE_DOWN, UPSIDE_DOWN, TORN, LOST = 12, 9, 19, 15
CUTTING = Cutting(
    0.08,
    0.3,
    tilt_degrees=(3, -4),
    shrinkage=0.9,
    individuality_mm=0.06,
    shift_mm=0.25,
    bend_mm=0.05,
    turned={UPSIDE_DOWN: 160},
    flipped=(FACE_DOWN,),
    torn=(TORN,),
)


@pytest.fixture(scope="module")
def drawer(tmp_path_factory):
    """The left hemisphere, run once through the whole program."""
    root, microtome = tmp_path_factory.mktemp("drawer"), Microtome(mounted.left_of(phantom().brain), CUTTING)
    numbers = [number for number in microtome.numbers if number != LOST]
    microtome.write(root / "slides", numbers, mounted.nissl_affinity())
    mounted.import_folder(root / "bids", root / "slides", CUTTING)
    mounted.install_phantom(root / "bids/derivatives/templateflow")
    before = stamps_of(root / "bids")
    text = bmcr_app(root / "bids", root / "out", "--hemisphere", "L").text
    assert stamps_of(root / "bids") == before
    job = run_histology(root / "bids", root / "out", config='[histology]\nhemisphere = "L"')
    return SimpleNamespace(root=root, out=root / "out", microtome=microtome, numbers=numbers, text=text, job=job)


@pytest.fixture
def bids(drawer, tmp_path):
    shutil.copytree(drawer.root / "bids", tmp_path / "bids")
    return tmp_path / "bids"


def rerun(bids, template=True, config=mounted.QUICK):
    templates = bids / "derivatives/templateflow" if template else None
    return run_histology(bids, bids.parent / "out", templates, config + 'hemisphere = "L"')


def test_imported_sections_and_the_outputs_are_valid_bids(drawer):
    assert validator_errors(drawer.root / "bids") == validator_errors(drawer.out) == []


def test_cells_return_to_their_place_and_area_in_the_template(drawer):
    found, truth = returned_cells(drawer.job, drawer.microtome, phantom().cortex, drawer.numbers)
    assert np.median(misses(found, truth)) < 0.08
    assert np.mean(sample_nearest(phantom().areas, found) == sample_nearest(phantom().areas, truth)) > 0.8
    assert np.mean(found[:, 0] < 0) > 0.99


@pytest.mark.parametrize("number", [FACE_DOWN, UPSIDE_DOWN, TORN])
def test_a_mishandled_section_is_placed_and_flagged(drawer, number):
    assert np.median(misses(*returned_cells(drawer.job, drawer.microtome, phantom().cortex, [number]))) < 0.12
    flags = {int(row["section"]): row["flags"] for row in rows_of(micr(drawer.out, "desc-nissl_BFsections.tsv"))}
    assert {FACE_DOWN: "was flipped", UPSIDE_DOWN: "was turned", TORN: "lacks tissue"}[number] in flags[number]
    assert sum(text != "n/a" for text in flags.values()) <= 5


def test_ants_carries_the_reconstruction_with_the_stored_transform(drawer):
    import ants

    xfm = drawer.out / "sub-01/xfm/sub-01_sample-brain_from-BF_to-Brain_mode-image_xfm.h5"
    ours, native = (ants.image_read(str(micr(drawer.out, f"space-{s}_desc-nissl_BF.nii.gz"))) for s in ("Brain", "BF"))
    theirs = ants.apply_transforms(ours, native, [str(xfm)])
    assert np.corrcoef(theirs.numpy().ravel(), ours.numpy().ravel())[0, 1] > 0.98
    mask, half = voxels(micr(drawer.out, "space-Brain_desc-nissl_mask.nii.gz")) > 0, drawer.microtome.mask.data
    assert 2 * (mask & half).sum() / (mask.sum() + half.sum()) > 0.92


def test_a_lost_section_and_the_other_hemisphere_count_as_not_examined(drawer):
    coverage = nifti.read_volume(micr(drawer.out, "space-Brain_desc-coverage_probseg.nii.gz"))
    lost, kept = (drawer.microtome.locate(n, drawer.microtome.cells(n, phantom().cortex, 50)) for n in (LOST, 22))
    assert np.median(sample_nearest(coverage, lost)) < 0.3 < 0.9 < np.median(sample_nearest(coverage, kept))
    assert not coverage.data[coverage.grid.points()[..., 0] > 0.8].any()


@pytest.mark.parametrize("space", ["BF", "Brain"])
def test_the_viewers_sections_are_dark_where_the_volume_is_stained(drawer, space):
    path = micr(drawer.out, f"space-{space}_desc-nisslSections_BF.ome.zarr")
    green = zarr.open_group(path, mode="r")["0"][1]
    affine = json.loads(path.with_name(path.name.replace(".ome.zarr", ".json")).read_text())["Affine"]
    points = nib.affines.apply_affine(affine, np.argwhere(green > 60))
    stain = sample_nearest(nifti.read_volume(micr(drawer.out, f"space-{space}_desc-nissl_BF.nii.gz")), points)
    assert np.corrcoef(stain[stain > 0], green[green > 60][stain > 0])[0, 1] < -0.6


def test_the_page_shows_the_stack_and_names_suspects(drawer):
    page = (drawer.out / "sub-01.html").read_text()
    assert page.count("<img") >= 5
    assert f"Nissl section {FACE_DOWN} was flipped" in page
    assert "probably WRONG" not in page


def test_results_change_only_with_a_version(drawer):
    check_versions("reconstruction", init_histology_wf(drawer.job.histology), FITTED)


def test_a_rerun_rewrites_nothing(drawer):
    before = stamps_of(drawer.out / "sub-01")
    bmcr_app(drawer.root / "bids", drawer.out, "--hemisphere", "L")
    assert {p: t for p, t in stamps_of(drawer.out / "sub-01").items() if t != before.get(p) and "micr" in p.parts} == {}


def test_the_table_of_sections_flips_turns_reorders_excludes_and_replaces(drawer, bids):
    def chunk(number):
        return micr(bids, f"stain-nissl_chunk-{number:04}_BF.ome.tif")

    chunk(6).rename(bids / "swap")
    chunk(22).rename(chunk(6))
    (bids / "swap").rename(chunk(22))
    table = annotate(
        bids,
        "BFsections.csv",
        "Corrections, case 7\nSection;Flip;Rotate;Position;Exclude;Substitute;Image\n"
        f"{FACE_DOWN};yes\n{UPSIDE_DOWN};;-160,0\n6;;;22\n22;;;6\n24;;;;x\n{TORN};;;;;20\n{LOST};;;;;14\n17;;;;;;mended.png\n",
    )
    chunk(17).write_bytes(b"lost in a flood")
    shutil.copy(drawer.root / "slides/nissl_0017.png", table.with_name("mended.png"))
    job, microtome = rerun(bids), drawer.microtome
    for number, filed in ((FACE_DOWN, FACE_DOWN), (UPSIDE_DOWN, UPSIDE_DOWN), (6, 22), (22, 6), (17, 17), (TORN, TORN)):
        pixels = microtome.cells(number, phantom().cortex, 30)
        found = job.transforms.transform_points(job.place("nissl", filed, pixels))
        assert np.median(misses(found, microtome.locate(number, pixels))) < (0.3 if number == TORN else 0.15), number
    assert np.isnan(job.place("nissl", 24, [[40, 30]])).all()
    assert "was flipped" not in job.warnings
    stood_in = job.place("nissl", LOST, microtome.cells(14, phantom().cortex, 30))
    assert np.median(sample_nearest(job.examined(), stood_in)) == 1


def test_sectors_pull_the_reconstruction_where_they_are_drawn(drawer, bids):
    """The same blob is drawn 0.4 mm further back in the template than where the images would put it."""
    job, centre, moved = drawer.job, np.array([-1.6, 1.0, 1.6]), np.array([0, -0.4, 0])
    shutil.copytree(drawer.out, bids.parent / "out")
    native = job.transforms.inverse().transform_points(centre)
    for space, at in (("BF", native), ("Brain", centre + moved)):
        ending = f"stain-nissl_space-{space}_sectors.nii.gz"
        blank = nifti.read_labels(micr(bids.parent / "out", ending))
        blob = np.linalg.norm(blank.grid.points() - at, axis=-1) < 0.4
        nifti.write_volume(annotate(bids, ending, ""), blank.with_data(7 * blob.astype("u1")))
    job = rerun(bids, config="[full_resolution]\nenabled = false\n[histology]\n")
    assert len({one.results("place-nissl").aligned.placement.read_bytes() for one in (job, drawer.job)}) == 1
    assert job.transforms.transform_points(native)[1] - centre[1] < -0.2
    assert job.results("register-Brain").sectors == [7]


@pytest.mark.exhaustive
def test_a_forgotten_hemisphere_is_named(bids):
    job = run_histology(bids, bids.parent / "out", bids / "derivatives/templateflow")
    assert "would fit clearly better as the left hemisphere" in job.warnings


def test_a_template_without_that_hemisphere_is_refused_before_the_work(bids, tmp_path):
    mounted.install_phantom(tmp_path / "templates", "Left", mounted.left_of(phantom().brain))
    words = ("--templates-dir", tmp_path / "templates", "--output-spaces", "Left", "--hemisphere", "R")
    outcome = bmcr_app(bids, tmp_path / "out", *words, check=False)
    assert outcome.status == 65
    assert "has no hemisphere R" in outcome.text


def test_blank_damaged_and_misplaced_sections_are_named_and_an_edited_mask_is_read_back(drawer, bids):
    damaged = micr(bids, "stain-nissl_chunk-0005_BF.ome.tif")
    with tifffile.TiffFile(damaged) as tiff:
        start = tiff.pages[0].dataoffsets[0]
    damaged.write_bytes(damaged.read_bytes()[:start] + bytes(200) + damaged.read_bytes()[start + 200 :])
    annotate(bids, "BFsections.tsv", "section\tposition\n7\t11\n11\t7\n")
    image, slot = nib.load(micr(drawer.out, "stain-nissl_desc-unaligned_mask.nii.gz")), drawer.numbers.index(20)
    data = np.asarray(image.dataobj).copy()
    cut = int(np.argwhere(data[..., slot])[:, 1].mean())
    data[:, cut:, slot], data[..., drawer.numbers.index(23)] = 0, 0
    nib.save(nib.Nifti1Image(data, image.affine), annotate(bids, "stain-nissl_desc-unaligned_mask.nii.gz", ""))
    job = rerun(bids, template=False)
    assert job.tissue_outline("nissl", 20)[:, 0].max() == pytest.approx(cut - 0.5)
    assert "No tissue was found on the nissl section(s) 23" in job.warnings
    assert "section 5 is left out" in job.warnings
    assert np.isnan([job.place("nissl", number, [[30, 30]]) for number in (5, 23)]).all()
    assert job.place("nissl", 7, [[30, 30]])[0, 1] == pytest.approx(-11 * CUTTING.spacing_mm)
    flags = job.flags("nissl")
    assert all({"may be out of order", "fits poorly"} & set(flags[number]) for number in (7, 11))


def test_archived_sections_are_corrected_but_their_stores_do_not_mix_two_alignments(drawer, bids):
    out = shutil.copytree(drawer.out, bids.parent / "out")
    for image in (bids / "sub-01/micr").glob("*.ome.tif"):
        image.unlink()
    annotate(bids, "BFsections.tsv", "section\texclude\n22\tyes\n")
    job = rerun(bids, config="[histology]\npixels_across = 48\nsmoothing_rounds = 0\n")
    assert np.isnan(job.place("nissl", 22, [[30, 30]])).all()
    assert "'Aligning the Nissl sections at full resolution' is outdated" in job.warnings
    changed = differences(results_of(out), results_of(drawer.out))
    assert any("space-Brain_desc-nissl_BF" in name for name in changed)
    assert not [name for name in changed if "nisslSections" in name]
