"""BOLD runs: error rates, slabs in a real marmoset head, and motion against ANTs."""

import time
from dataclasses import replace
from itertools import combinations

import h5py
import numpy as np
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import ndimage

from bmcr_app.core.geometry import apply_affine
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.clusters import z_threshold
from bmcr_app.fmri.motion import realign
from bmcr_app.fmri.nuisance import nuisance_model
from bmcr_app.fmri.rest import Correlator, regress_out, z_of_t
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.io.bids.names import Names
from bmcr_app.io.images import nifti
from bmcr_app.registration.register import register
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.simulate import bold
from bmcr_app.simulate.microscope import look_up
from bmcr_app.simulate.phantom import Phantom, make_phantom
from bmcr_app.simulate.warp import KnownWarp
from bmcr_app.spaces.itk import LPS
from support import public_data
from support.bold import block_design, coloured, fit_cube, motion_errors
from support.steps import run_steps

SLABS = [(30, 60), (35, 75), (0, 30), (0, 40), (90, 30), (-20, 10), (20, 100), (60, 90)]
"""Tilt in degrees, and the Paxinos area that the slab passes through."""


@pytest.fixture(scope="module")
def head():
    """The T2w head stands in for the BOLD contrast, and the T1w head for the structural scan."""
    folder = public_data("marmoset-mbm3")
    t1w, t2w = (nifti.read_volume(folder / f"Pitt_marmoset.{name}.nii.gz") for name in ("T1W", "T2W"))
    mask = nifti.read_mask(folder / "Pitt_marmoset.mask.nii.gz")
    t2w = t2w.with_data((t2w.data / np.median(t2w.data[mask.data])).clip(0).astype("f4"))
    return Phantom("MBM", t1w, t2w, mask, mask, mask, nifti.read_labels(folder / "Paxinos.nii.gz"), {})


def nilearns_z(signals, design):
    return compute_contrast(*run_glm(signals, design, noise_model="ar1"), np.eye(design.shape[1])[0]).z_score()


def test_false_positives_of_the_model_in_simulated_noise(record):
    """Each of 100 runs has 150 volumes of 16³ voxels, smoothed by two voxels."""
    rng, figures = np.random.default_rng(0), {}
    for name, (repetition_s, memory, white) in {"tr2": (2, 0.5, 0.3), "tr1": (1, 0.8, 0.5)}.items():
        ours, theirs = [], []
        for _ in range(100):
            noise = coloured(rng, 150, 16**3, memory, white).reshape(150, 16, 16, 16)
            noise = ndimage.gaussian_filter(noise, (0, 0.85, 0.85, 0.85), mode="wrap").reshape(150, -1)
            design = block_design(rng, 150, repetition_s)
            ours.append(np.abs(fit_cube(noise, design, repetition_s).z[0]))
            theirs.append(np.abs(nilearns_z(noise, design)))
        for who, z in (("ours", np.array(ours)), ("nilearn_ar1", np.array(theirs))):
            anything = np.mean([run.max() >= z_threshold(run, FmriSettings()) for run in z])
            figures[f"{name}_{who}"] = {"p05": (z > 1.96).mean(), "p001": (z > 3.29).mean(), "runs_past_fdr": anything}
    record(**figures)
    assert all(abs(one["p05"] - 0.05) < 0.01 for name, one in figures.items() if "ours" in name)


@pytest.mark.parametrize(("motion", "most"), [(0, 0.06), (0.3, 0.07)])
def test_false_positives_of_the_whole_workflow(record, tmp_path, motion, most):
    """Runs of the phantom with drift, events and so many voxels of motion, but no response.

    With motion the model is liberal, at 6.0 ± 0.4%: voxels on an edge get slow noise, but share their noise model with
    wide surroundings. A model that followed local detail gave 6.7%.
    """
    rng, phantom, scanner = np.random.default_rng(1), make_phantom(), bold.Scanner(80, motion=motion)
    names, warp = Names(tmp_path / "bids", {"sub": "01"}), KnownWarp.random(rng, np.zeros(3), 8)
    for number in range(36):
        series = bold.record(rng, phantom, warp, [], scanner).series
        bold.write_run(names, f"null{number}", series, scanner, bold.blocks(scanner)[0])
    rates, found = [], 0
    done = run_steps(names.root, tmp_path / "out")
    for run in done.acquisitions:
        task, mask = done.results("task", run), nifti.read_mask(done.results("confounds", run).mask)
        z = nifti.read_volume(task.maps[run.task.contrasts[0].label]["z"]).data
        rates.append((np.abs(z[mask.data]) > 1.96).mean())
        found += task.clusters[0].count > 0
    record(p05=np.mean(rates), standard_error=np.std(rates, ddof=1) / len(rates) ** 0.5, runs_with_a_cluster=found)
    assert np.mean(rates) < most


def test_false_positives_in_real_marmoset_rest(record):
    """Signals of 55 areas in three runs. Made-up blocks drive none, and no run's areas can follow another run's."""
    with h5py.File(public_data("marmoset-retrograde") / "cfd/marmoset_BOLD_demo.mat") as file:
        runs = file["Mar_RS"][:]
    runs = ((runs - runs.mean(axis=1, keepdims=True)) / runs.std(axis=1, keepdims=True)).astype("f4")
    rng, signals, ours, theirs = np.random.default_rng(0), np.hstack(list(runs))[:, :125], [], []
    for _ in range(60):
        design, shifted = block_design(rng, 512, 2), np.roll(signals, rng.integers(512), axis=0)
        ours.append(fit_cube(shifted, design, 2).z)
        theirs.append(nilearns_z(shifted, design))
    nuisance = nuisance_model({}, (), np.ones(512, bool), 2, (0.01, 0.1)).matrix
    test = Correlator(nuisance)
    pairs = [
        (one, np.roll(other, shift, axis=0)) for one, other in combinations(runs, 2) for shift in range(0, 512, 32)
    ]
    r, z = np.moveaxis(
        [test.correlate(regress_out(one, nuisance), regress_out(other, nuisance)) for one, other in pairs], 1, 0
    )
    scores = {"model": ours, "model_nilearn_ar1": theirs, "correlation": z}
    scores["correlation_by_volumes"] = z_of_t(r * np.sqrt(510 / (1 - r**2)), 510)
    rates = {name: (np.abs(found) > 1.96).mean() for name, found in scores.items()}
    record(**rates)
    assert rates["correlation"] < 0.065


@pytest.mark.parametrize("route", ["anatomy", "template"])
def test_slabs_of_eight_slices_in_a_marmoset_head(record, head, route):
    """Voxels are 0.5 mm. The headers are 3° and 0.7 mm off the anatomy, and 16 mm off the template."""
    errors = []
    for seed, (tilt, area) in enumerate(SLABS):
        rng, away = np.random.default_rng(100 + seed), np.eye(4)
        warp = KnownWarp.random(rng, head.brain.grid.centre, 35)
        if route == "anatomy":
            warp = replace(warp, matrix=np.eye(3), shift=np.zeros(3), amplitudes=0 * warp.amplitudes)
        else:
            away[:3, 3] = 7, -9, 11
        scanner = bold.Scanner(8, voxel_mm=0.5, slab=8, tilt_degrees=tilt, motion=0, noise=0.03)
        found = bold.record(rng, head, warp, [bold.BoldSource(bold.areas_of(head, [area]), np.zeros(8))], scanner)
        mean = Volume(found.series.data.mean(axis=3), away @ found.series.affine)
        truth = warp.to_template(apply_affine(found.pose, found.series.grid.points()))
        fixed, transform = (head.autofluorescence, "rigid") if route == "anatomy" else (head.mri, "deformable")
        pair = register(fixed, mean, RegistrationSettings(transform=transform), fixed_mask=head.brain)
        misses = np.linalg.norm(pair.transform_points(mean.grid.points()) - truth, axis=-1)
        errors.append(np.median(misses[look_up(head.brain, truth) > 0.5]))
    record(median_mm=np.median(errors), worst_mm=max(errors), each_mm=errors)
    assert max(errors) < 0.5


def test_motion_against_ants(record, head, tmp_path, monkeypatch):
    import ants

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    rng = np.random.default_rng(0)
    scanner = bold.Scanner(16, voxel_mm=0.5, motion=1, noise=0.03)
    found = bold.record(rng, head, KnownWarp.random(rng, head.brain.grid.centre, 35), [], scanner)
    start = time.process_time()
    ours = realign(found.series).motions
    middle, affine = time.process_time(), LPS @ found.series.affine
    place = {"origin": tuple(affine[:3, 3]), "spacing": (0.5,) * 3, "direction": affine[:3, :3] / 0.5}
    images = [ants.from_numpy(data.astype("f4"), **place) for data in np.moveaxis(found.series.data, 3, 0)]
    theirs = []
    for image in images:  # as ants.motion_correction does
        transform = ants.read_transform(ants.registration(images[4], image, "BOLDRigid")["fwdtransforms"][0])
        ends = np.array([transform.apply_to_point(tuple(point)) for point in np.eye(4)[:, :3]])
        theirs.append(LPS @ np.r_[np.c_[(ends[:3] - ends[3]).T, ends[3]], [[0, 0, 0, 1]]] @ LPS)
    errors = {name: motion_errors(one, found).mean() for name, one in (("ours_mm", ours), ("ants_mm", theirs))}
    record(shape=found.series.data.shape, ours_cpu_s=middle - start, ants_cpu_s=time.process_time() - middle, **errors)
    assert errors["ours_mm"] < 0.025
