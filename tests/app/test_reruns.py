"""A rerun redoes just what depends on a change, and a user's corrections hold."""

import shutil

import nibabel as nib
import numpy as np
import pytest
import zarr

from bmcr_app.core.errors import DataError
from bmcr_app.io.images import store
from support import brains
from support.app import bmcr_app, centre_of, micr, points_of, rows_of, save_nifti, stamps_of, voxels
from support.steps import run_steps

BRAIN = brains.tiny_brain()
DENSITY, MASK, CELLS = (
    f"space-2PE_desc-{n}" for n in ("tracer_density.nii.gz", "injection_mask.nii.gz", "injection_cells.tsv")
)
STORE = "space-2PE_desc-stitched_2PE.ome.zarr"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    top = tmp_path_factory.mktemp("reruns")
    run_steps(brains.write_sections(top / "bids", BRAIN), top / "out")
    return top


@pytest.fixture
def done(original, tmp_path):
    """A copy with the files' times, which is as good as the run itself."""
    return tuple(shutil.copytree(original / name, tmp_path / name) for name in ("bids", "out"))


def rewritten(bids, out, config=None):
    before = stamps_of(out / "sub-01")
    run_steps(bids, out, config)
    return {str(path.relative_to(out)) for path, time in stamps_of(out / "sub-01").items() if before.get(path) != time}


def stitched_slots(paths):
    return {int(path.split("/")[-3]) for path in paths if ".zarr/0/c/" in path}


def test_nothing_is_redone_if_nothing_changed_even_without_the_work_folder(done):
    shutil.rmtree(done[1] / ".work", ignore_errors=True)
    assert rewritten(*done) == set()


def test_a_copy_with_new_times_stays_current_but_a_change_of_the_same_size_is_noticed(original, tmp_path):
    bids, out = (shutil.copytree(original / n, tmp_path / n, copy_function=shutil.copyfile) for n in ("bids", "out"))
    assert rewritten(bids, out) == set()
    for path in (micr(bids, "chunk-2_2PE.ome.tif"), micr(out, STORE) / "0/c/1/7/0/0"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    assert stitched_slots(rewritten(bids, out)) == {1, 7}


def test_a_new_threshold_segments_again_but_never_stitches(done):
    (config := done[0].parent / "config.toml").write_text("[tracer]\nlow_threshold = 2000\nhigh_threshold = 3000")
    assert stitched_slots(rewritten(*done, config)) == set()
    density = voxels(micr(done[1], DENSITY))
    assert density[:20].any()
    assert not density[20:].any()
    assert not zarr.open_array(micr(done[1], STORE) / "labels/tracer/0")[0, *brains.BUNDLE].any()


def test_a_changed_section_and_a_deleted_shard_or_map_are_redone_alone(done):
    bids, out = done
    brains.write_tiff(micr(bids, "chunk-2_2PE.ome.tif"), BRAIN[:, 0])
    (micr(out, STORE) / "0/c/1/7/0/0").unlink()
    assert stitched_slots(rewritten(bids, out)) == {1, 7}
    micr(out, DENSITY).unlink()
    maps = sorted(path.rpartition("_")[2] for path in rewritten(bids, out) if path.endswith(".nii.gz"))
    assert maps == ["density.nii.gz", "intensity.nii.gz"]
    shutil.rmtree(micr(out, STORE))
    assert len(stitched_slots(rewritten(bids, out))) == 12
    assert "ome" in zarr.open_group(micr(out, STORE)).attrs


def test_a_change_inside_a_zarr_store_is_noticed(tmp_path):
    bids, out = brains.write_zarr(tmp_path / "bids", BRAIN, "0.5"), tmp_path / "out"
    run_steps(bids, out)
    zarr.open_array(micr(bids, "2PE.ome.zarr") / "s0", mode="r+")[0, 0, 4, :5, :5] = 7
    assert stitched_slots(rewritten(bids, out)) == {4}


def test_a_section_that_arrives_in_front_moves_nothing_in_the_world(done):
    bids, out = done
    before, centre = points_of(micr(out, CELLS)), centre_of(micr(out, MASK))
    brains.write_tiff(micr(bids, "chunk-0_2PE.ome.tif"), BRAIN[:, 1])
    run_steps(bids, out)
    assert np.array_equal(zarr.open_array(micr(out, STORE) / "0")[:], BRAIN[:, [1, *range(12)]])
    assert np.allclose(points_of(micr(out, CELLS)), before)
    # The site is as long as this stack of 12 sections, so its smoothed outline depends on where the stack ends. That
    # moves its centre across the sections by 11 µm, where a wrong origin would move it by 50.
    assert np.allclose(centre_of(micr(out, MASK)), centre, rtol=0, atol=(0.005, 0.015, 0.005))


def test_results_of_a_channel_that_is_gone_are_removed(done):
    shutil.rmtree(done[0] / "sub-01")
    run_steps(brains.write_sections(done[0], BRAIN[:1]), done[1])
    assert not [*done[1].glob("sub-01/micr/*tracer*"), *done[1].glob("sub-01/micr/*injection*")]


def test_a_stopped_run_looks_unfinished_and_resumes_to_the_same_result(done, monkeypatch):
    bids, out, pushes, push = done[0], done[1].with_name("stopped"), [], store.SectionWriter.push

    def until_the_disk_is_full(self, band):
        pushes.append(band)
        if len(pushes) == 8:
            raise OSError(28, "No space left on device")
        push(self, band)

    monkeypatch.setattr(store.SectionWriter, "push", until_the_disk_is_full)
    with pytest.raises(OSError, match="No space"):
        run_steps(bids, out)
    assert "ome" not in zarr.open_group(micr(out, STORE)).attrs
    assert stitched_slots(rewritten(bids, out)) == set(range(7, 12))
    assert micr(out, DENSITY).read_bytes() == micr(done[1], DENSITY).read_bytes()


def annotation(bids, ending):
    path = micr(bids / "derivatives" / "annotations", ending)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def test_corrections_are_applied_named_in_the_report_and_undone_when_removed(done):
    bids, out = done
    image, original = nib.load(micr(out, DENSITY)), voxels(micr(out, DENSITY))
    drawn, artefact = np.zeros(image.shape, np.uint8), np.zeros(image.shape, np.uint8)
    drawn[8:18, 3:9, 14:24], artefact[26:] = 1, 1
    for name, data in (("injection", drawn), ("exclude", artefact)):  # saved with other axes, as some editors do
        turned = nib.Nifti1Image(data, image.affine).as_reoriented([[1, -1], [0, -1], [2, 1]])
        nib.save(turned, annotation(bids, f"space-2PE_desc-{name}_mask.nii.gz"))
    annotation(bids, "sections.csv").write_text("Section;Exclude\r\n4;Yes\r\n5;no\r\n")
    gone, new = brains.world(brains.CELLS[1]), brains.world([1, 70, 80])
    lines = ["x\ty\tz\taction", *("\t".join([*map(str, at), what]) for at, what in ((gone, "Delete"), (new, "add")))]
    annotation(bids, "desc-injection_cells.tsv").write_text("\n".join(lines))
    annotation(bids, "desc-injektion_mask.nii.gz").write_text("misspelt")
    inputs = stamps_of(bids)

    bmcr_app(bids, out)
    assert stamps_of(bids) == inputs
    assert np.array_equal(voxels(micr(out, MASK)), drawn)
    coverage = voxels(micr(out, "space-2PE_desc-coverage_probseg.nii.gz"))
    assert not coverage[26:].any()
    assert not coverage[:, 12 - 4].any()
    assert np.allclose(voxels(micr(out, DENSITY)), original * coverage)
    cells = points_of(micr(out, CELLS))
    assert np.linalg.norm(cells - gone, axis=1).min() > 0.04
    assert np.allclose(cells[-1], new)
    assert [rows_of(micr(out, CELLS))[-1][key] for key in ("source", "section")] == ["annotation", "2"]
    page = (out / "sub-01.html").read_text()
    assert all(path.name in page for path in inputs if "annotations" in path.parts)
    assert "injektion_mask.nii.gz is NOT used" in page

    shutil.rmtree(bids / "derivatives")
    plan = run_steps(bids, out)
    assert np.array_equal(voxels(micr(out, DENSITY)), original)
    assert np.allclose(centre_of(micr(out, MASK)), brains.world(brains.SITE), atol=0.03)
    assert "NOT used" not in " ".join(plan.warnings)


@pytest.mark.parametrize(
    ("ending", "content", "said"),
    [
        ("sections.tsv", "section\n40\n", "excludes section 40"),
        ("sections.tsv", "section\texcluded\n4\tyes\n5\tno\n", "marks under 'excluded'"),
        ("desc-injection_cells.tsv", "x\ty\tz\taction\n1\t1\t1\tmove\n", "'move'"),
        ("desc-injection_cells.tsv", "x\ty\tz\taction\n600\t-350\t-550\tadd\n", "outside the imaged volume"),
        ("desc-exclude_mask.nii.gz", None, "marks nothing inside"),
        ("space-MBMv3_desc-injection_mask.nii.gz", None, "is in space MBMv3"),
    ],
)
def test_a_correction_that_cannot_apply_is_an_error(done, ending, content, said):
    path = annotation(done[0], ending)
    if content:
        path.write_text(content)
    else:
        save_nifti(path, np.ones((3, 3, 3), np.uint8), nib.affines.from_matvec(np.eye(3), (50, 50, 50)))
    with pytest.raises(DataError, match=said):
        run_steps(*done)
