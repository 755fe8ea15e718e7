"""The whole road on three simulated brains with every kind of data, as a user runs it."""

import json
import shutil
import subprocess

import ants
import nibabel as nib
import numpy as np
import pytest
import zarr
from bids import BIDSLayout

from bmcr_app.spaces.templates import TemplateLibrary
from support.app import BIN, bmcr, bmcr_app, centre_of, micr, points_of, rows_of, stamps_of, validator_errors, voxels
from support.dwi import degrees
from support.released import listed_outputs, lost_outputs
from support.truth import score


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    top = tmp_path_factory.mktemp("my étude")
    bids, out = top / "raw data", top / "out"
    bmcr("simulate", bids, "--pixel-size", 16, "--spacing", 200, "--histology")
    bmcr("template", "flatmap", "Phantom", "--size", 100, 100, 10, "--templates-dir", bids / "derivatives/templateflow")
    inputs = stamps_of(bids)
    (top / "quick.toml").write_text("[registration]\neffort = 0.5\n[template]\niterations = 2\nspacing_um = 140\n")
    command = [BIN / "bmcr-app", "raw data", "out", "participant", "--n_cpus", "2", "--config", "quick.toml"]
    finished = subprocess.run(command, cwd=top, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    assert stamps_of(bids) == inputs
    return bids, out, ("--config", top / "quick.toml")


@pytest.mark.parametrize("subject", ["01", "02"])
def test_injection_tracer_and_warp_match_the_truth(study, subject):
    found = score(*study[:2], subject, "Phantom", "Areas")
    assert found["centre_error_mm"] < 0.2
    assert found["right_area"]
    assert found["right_hemisphere"]
    assert found["density_correlation"] > 0.9
    assert found["tracer_volume_ratio"] == pytest.approx(1, abs=0.25)
    assert found["median_warp_error_mm"] < 0.1


def test_length_is_not_claimed_in_pixels_of_16_um(study):
    out = study[1]
    for space in ("2PE", "Phantom"):
        density, length, unresolved = (
            voxels(micr(out, f"space-{space}_desc-{name}.nii.gz"))
            for name in ("tracer_density", "axonLength_density", "axonUnresolved_mask")
        )
        assert np.array_equal(unresolved > 0, density > 0)
        assert np.isfinite(length).all() and length.any()
    for row in rows_of(micr(out, "space-Phantom_atlas-Areas_desc-tracer_connectivity.tsv")):
        assert (row["length_mm"], row["unresolved_volume_mm3"]) == ("n/a", row["tracer_volume_mm3"])


def test_every_output_is_there_with_its_sidecar(study):
    out = study[1]
    everywhere = [f"desc-{role}_2PE.nii.gz" for role in ("background", "tracer", "injection")]
    everywhere += ["desc-tracer_density.nii.gz", "desc-tracer_intensity.nii.gz", "desc-coverage_probseg.nii.gz"]
    everywhere += ["desc-injection_mask.nii.gz", "desc-injection_cells.tsv", "desc-stitched_2PE.ome.zarr"]
    everywhere += ["desc-injection_sites.tsv", "desc-injectionCells_density.nii.gz"]
    everywhere += [f"desc-axon{name}.nii.gz" for name in ("Length_density", "_orientation", "Unresolved_mask")]
    expected = {f"space-{space}_{name}" for space in ("2PE", "Phantom") for name in everywhere}
    stacks = (
        "tracerDensity",
        "tracerPatches",
        "tracerDiffuse",
        "tracerIntensity",
        "injection",
        "injectionCells",
        "coverage",
        "axonLength",
        "axonUnresolved",
    )
    expected |= {f"hemi-{hemi}_space-Phantom_desc-{name}_flatmap.nii.gz" for hemi in "LR" for name in stacks}
    expected |= {"space-2PE_atlas-Areas_dseg.nii.gz", "space-2PE_atlas-Areas_dseg.tsv"}
    expected |= {f"space-Phantom_atlas-Areas_desc-tracer_{name}.tsv" for name in ("connectivity", "profiles", "layers")}
    expected |= {"space-Phantom_desc-tracer_patches.tsv"}
    expected |= {"desc-stitched_tiles.tsv", "desc-tracer_recovery.tsv", "desc-tracer_quality.tsv"}
    sidecars = {micr(out, f"{name.partition('.')[0]}.json") for name in expected}
    assert set((out / "sub-01/micr").iterdir()) == {micr(out, name) for name in expected} | sidecars
    assert all({"FormatVersion", "Sources"} <= json.loads(path.read_text()).keys() for path in sidecars)
    for words in ("bmcr-app", "The template Phantom", "100 × 100 columns and 10 layers"):
        assert words in (out / "logs/CITATION.md").read_text()
    for name in ("density", "intensity"):
        values = voxels(micr(out, f"space-Phantom_desc-tracer_{name}.nii.gz"))
        assert 0 == values.min() < values.max() <= 1


def test_every_branch_writes_the_released_names_and_columns(study):
    assert lost_outputs(listed_outputs("participant"), study[1]) == []


def test_the_validator_and_pybids_accept_the_datasets(study):
    assert validator_errors(study[0]) == []
    assert validator_errors(study[1]) == []
    layout = BIDSLayout(study[1], validate=False, config=["bids", "derivatives"])
    assert len(layout.get(space="Phantom", suffix="density", extension=".nii.gz", desc="tracer")) == 2


def test_ants_carries_the_native_image_to_where_we_do(study):
    out = study[1]
    native, ours = (
        ants.image_read(str(micr(out, f"space-{s}_desc-background_2PE.nii.gz"))) for s in ("2PE", "Phantom")
    )
    xfm = out / "sub-01/xfm/sub-01_sample-brain_from-2PE_to-Phantom_mode-image_xfm.h5"
    assert (
        np.corrcoef(ants.apply_transforms(ours, native, [str(xfm)]).numpy().ravel(), ours.numpy().ravel())[0, 1] > 0.99
    )


def test_cells_sections_and_flatmaps_agree_with_the_maps(study):
    out = study[1]
    table = micr(out, "space-Phantom_desc-injection_cells.tsv")
    cells, centre = points_of(table), centre_of(micr(out, "space-Phantom_desc-injection_mask.nii.gz"))
    assert np.linalg.norm(cells.mean(axis=0) - centre) < 0.1
    depths = [float(row["depth_from_pia_normalised"]) for row in rows_of(table) if row["flat_hemisphere"] == "L"]
    assert len(depths) > 0.7 * len(cells)
    assert 0.3 < np.median(depths) < 0.7
    left, right = (voxels(micr(out, f"hemi-{h}_space-Phantom_desc-injection_flatmap.nii.gz")).sum() for h in "LR")
    assert left > right == 0

    labels = zarr.open_array(micr(out, "space-Phantom_desc-stitched_2PE.ome.zarr") / "labels/tracer/0")[0]
    affine = np.array(json.loads(micr(out, "space-Phantom_desc-stitched_2PE.json").read_text())["Affine"])
    density = nib.load(micr(out, "space-Phantom_desc-tracer_density.nii.gz"))
    values = density.get_fdata()
    middle = nib.affines.apply_affine(
        density.affine, np.average(np.argwhere(values), axis=0, weights=values[values > 0])
    )
    assert np.linalg.norm(nib.affines.apply_affine(affine, np.argwhere(labels).mean(axis=0)) - middle) < 0.05
    assert labels.sum() * abs(np.linalg.det(affine)) == pytest.approx(values.sum() * 0.1**3, rel=0.1)


def test_the_mri_is_masked_and_registered_to_template_and_microscopy(study):
    bids, out, _ = study
    template = TemplateLibrary.of(None, bids).get("Phantom")
    brain = template.mask().data
    moved = voxels(out / "sub-02/anat/sub-02_space-Phantom_desc-preproc_T2w.nii.gz")
    assert np.corrcoef(moved[brain], voxels(template.images["T2w"])[brain])[0, 1] > 0.85
    mask = voxels(out / "sub-02/anat/sub-02_space-T2w_desc-brain_mask.nii.gz") > 0
    tissue = voxels(micr(out, "space-T2w_desc-background_2PE.nii.gz", "02")) > 160
    assert 2 * (mask & tissue).sum() / (mask.sum() + tissue.sum()) > 0.93


def agreement(out, subject):
    rows = rows_of(out / f"sub-{subject}/dwi/sub-{subject}_space-Phantom_desc-tracer_scores.tsv")
    return {row["level"]: float(row["roc_auc"]) for row in rows if row["distance"] == "all"}


def test_streamlines_follow_the_tracer(study):
    out = study[1]
    assert min(agreement(out, "02").values()) > 0.9
    regions = rows_of(micr(out, "space-Phantom_atlas-Areas_desc-streamline_connectivity.tsv", "02"))
    truth = json.loads(micr(study[0] / "derivatives/truth", "truth.json", "02").read_text())
    lines = nib.streamlines.load(out / "sub-02/dwi/sub-02_space-Phantom_desc-injection_tractogram.tck").streamlines
    nearest = [np.linalg.norm(line - truth["InjectionCentre"], axis=1).min() for line in lines]
    assert len(lines) > 100 and max(nearest) < truth["InjectionRadius"] + 0.3
    (own,) = (row for row in regions if (int(row["index"]), row["hemisphere"]) == (truth["AreaIndex"], "R"))
    assert int(own["streamlines"]) > 0.95 * len(lines) and float(own["coverage"]) > 0.9
    assert sum(float(row["share"].replace("n/a", "0")) for row in regions) <= 1 + 1e-6
    density = voxels(out / "sub-02/dwi/sub-02_space-Phantom_desc-streamline_density.nii.gz")
    mean_length = np.mean([np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in lines])
    assert density.sum() * 0.1**3 == pytest.approx(mean_length, rel=0.03)
    assert voxels(micr(out, "hemi-R_space-Phantom_desc-streamlineDensity_flatmap.nii.gz", "02")).any()


def test_plotted_cells_return_to_their_places(study):
    found, truth = (
        points_of(micr(top, "space-Phantom_desc-retrograde_cells.tsv", "03"))
        for top in (study[1], study[0] / "derivatives/truth")
    )
    assert np.median(np.linalg.norm(found - truth, axis=1)) < 0.15


def test_the_report_names_the_injection_and_a_rerun_changes_nothing(study):
    bids, out, config = study
    page, truth = (out / "sub-02.html").read_text(), micr(bids / "derivatives/truth", "truth.json", "02")
    assert "right hemisphere" in page
    assert json.loads(truth.read_text())["AreaName"] in page
    assert page.count("<img") >= 12
    before = {
        path: time for path, time in stamps_of(out).items() if "/sub-0" in str(path) and ".work" not in path.parts
    }
    bmcr_app(bids, out, *config)
    assert {path.name for path, time in before.items() if path.stat().st_mtime_ns != time} == {"spaces.json"}


def test_real_data_is_not_registered_to_the_phantom_unasked(study, tmp_path):
    bids = shutil.copytree(
        study[0], tmp_path / "bids", ignore=shutil.ignore_patterns("truth", "sourcedata", "sub-0[23]")
    )
    assert "No template was found" in bmcr_app(bids, tmp_path / "out", "--dry-run").text
    assert "Registering to Phantom" in bmcr_app(bids, tmp_path / "out", "--dry-run", "--output-spaces", "Phantom").text


@pytest.fixture(scope="module")
def grouped(study):
    bids, out, config = study
    bmcr_app(bids, out, *config, "--participant-label", "01", "02", "--nprocs", 2, level="group")
    return study


def test_the_group_template_is_symmetric_and_inherits_the_atlas(grouped):
    bids, out, config = grouped
    assert lost_outputs(listed_outputs("group"), out) == []
    template = TemplateLibrary.of(None, bids, out).get("Study")
    image = voxels(template.images["2PE"])
    assert np.allclose(image, image[::-1], atol=1e-4)
    assert set(template.images) == {"2PE", "T2w"}
    assert image[template.mask("cortex").data].mean() > 1.3 * image[template.mask("WM").data].mean()
    again = bmcr_app(bids, out, *config, "--participant-label", "01", "02", level="group").text
    assert "Averaging" not in again and "Tracking" not in again
    fa, axes = (voxels(next(template.folder.glob(f"*_desc-{name}_dwimap.nii.gz"))) for name in ("colour", "v1"))
    fibres = np.linalg.norm(fa, axis=3) > 0.4
    assert fibres.sum() > 500 and np.median(degrees(axes[fibres], axes[::-1][fibres] * (-1, 1, 1))) < 0.5
    lines = nib.streamlines.load(template.folder / "tpl-Study_desc-probabilistic_tractogram.tck").streamlines
    assert abs(lines.get_data()[:, 0].mean(dtype=float)) < 1e-4
    assert (out / "group.html").read_text().count("<img") >= 5


@pytest.mark.exhaustive
def test_the_group_template_serves_the_next_run(grouped):
    bids, out, config = grouped
    (quick := out.parent / "quicker.toml").write_text(config[1].read_text() + "[full_resolution]\nenabled = false\n")
    bmcr_app(
        bids,
        out,
        "--config",
        quick,
        "--participant-label",
        "01",
        "--template-name",
        "Study",
        "--output-spaces",
        "Phantom",
    )
    found = score(bids, out, "01", "Phantom", "Areas")
    assert found["centre_error_mm"] < 0.2
    assert found["density_correlation"] > 0.85
    assert micr(out, "space-Study_atlas-Areas_desc-tracer_connectivity.tsv").exists()
    assert voxels(micr(out, "hemi-L_space-Study_desc-injection_flatmap.nii.gz")).any()
    assert min(agreement(out, "01").values()) > 0.9  # it has no MRI, so these are the template's streamlines
    assert "along 1 link" in (out / "sub-01.html").read_text()
