"""Axon length against known lengths, and what length and the recovery test cost."""

import time
from collections import Counter

import cv2
import numpy as np
import pytest
import tifffile

from bmcr_app.nets.inference import NetSegmenter
from bmcr_app.nets.model import load_model, shipped_model
from bmcr_app.simulate import dataset
from bmcr_app.simulate.phantom import make_phantom
from bmcr_app.stpt.axon_length import measure_axons
from bmcr_app.workflows.tracer.axons import MeasureAxons
from bmcr_app.workflows.tracer.recovery import MeasureRecovery
from bmcr_app.workflows.tracer.segmentation import SegmentTracer
from support import public_data
from support.app import bmcr, bmcr_app, micr, rows_of, voxels
from support.planted_axons import length_in, plant, real_tissue, sidecar, simulated_tissue, write_dataset
from support.steps import run_steps

FULL_SIZE_PIXELS = 600 * 19_216 * 15_952
MOST_CROPS = 300


def config_of(folder, text):
    (folder / "config.toml").write_text(text)
    return folder / "config.toml"


@pytest.mark.parametrize("method", ["unet", "classical"])
@pytest.mark.parametrize("tissue", ["simulated", "real"])
def test_length_of_sparse_planted_axons(tmp_path, record, tissue, method):
    ground = simulated_tissue((3, 500, 500)) if tissue == "simulated" else real_tissue(3)
    config, ratios = config_of(tmp_path, f'[tracer]\nmethod = "{method}"\n'), {}
    for pixel_um in (0.7, 1.4, 4):
        channels, length_mm = plant(ground, pixel_um, count=5, seed=1)
        run_steps(
            write_dataset(tmp_path / f"{pixel_um}", channels, pixel_um), out := tmp_path / f"out{pixel_um}", config
        )
        ratios[pixel_um] = length_in(out) / length_mm
    record(measured_over_planted=ratios)
    assert list(ratios.values()) == pytest.approx([1, 1, 1], abs=0.15)


def tracing(path, shape):
    """An SWC file's length within the image's plane, in pixels, and its lines as a mask."""
    nodes, mask = {int(row[0]): row for row in np.loadtxt(path)}, np.zeros(shape, np.uint8)
    links = np.array([(row[2:4], nodes[int(row[6])][2:4]) for row in nodes.values() if row[6] > 0])
    cv2.polylines(mask, list(np.rint(links).astype(np.int32)), False, 1)
    return np.linalg.norm(links[:, 1] - links[:, 0], axis=1).sum(), mask > 0


def test_length_of_real_axons_against_their_tracings(record):
    """Branches that lie over each other in the projection count twice in a tracing, so it is measured as a mask too."""
    segment, pixel_mm, found = NetSegmenter(load_model(shipped_model("tracer"), "tracer")), (0.00033, 0.00033), {}
    for path in sorted(public_data("axons-diadem").glob("*.tif")):
        image = tifffile.imread(path)
        traced_px, drawn = tracing(path.with_suffix(".swc"), image.shape)
        mask = segment(image, None, pixel_mm)
        ours, perfect = (measure_axons(one, pixel_mm) for one in (mask, drawn))
        found[path.stem] = {
            "segmented_over_traced": ours.lengths_mm.sum() / (traced_px * pixel_mm[0]),
            "drawn_over_traced": perfect.lengths_mm.sum() / (traced_px * pixel_mm[0]),
            "unresolved": ours.unresolved.sum() / mask.sum(),
        }
    record(**found)
    for own in found.values():
        assert own["drawn_over_traced"] == pytest.approx(1, abs=0.2)
        assert own["segmented_over_traced"] == pytest.approx(own["drawn_over_traced"], rel=0.2)


def true_directions():
    """In each voxel of the phantom, the main axis and coherence of the first subject's axons, within its sections."""
    phantom = make_phantom()
    grid, (_, warp, projection) = phantom.brain.grid, dataset._draw(1, phantom, dataset.Recipe())
    tensors = np.zeros((*grid.shape, 3, 3))
    for fibre in map(warp.to_subject, projection.fibres):
        stops = np.linspace(0, len(fibre) - 1, 5 * len(fibre))
        points = np.column_stack([np.interp(stops, np.arange(len(fibre)), along) for along in fibre.T])
        starts = warp.to_template(points[:-1])
        steps = warp.to_template(points[:-1] + np.diff(points, axis=0) * (1, 0, 1)) - starts
        indices = np.rint(grid.to_index(starts)).astype(int).clip(0, np.array(grid.shape) - 1)
        shares = steps[:, :, None] * steps[:, None] / np.linalg.norm(steps, axis=1)[:, None, None]
        np.add.at(tensors, tuple(indices.T), shares)
    sizes, axes = np.linalg.eigh(tensors)
    return axes[..., 2], (sizes[..., 2] - sizes[..., 1]) / sizes.sum(axis=-1).clip(1e-12)


def against_the_truth(bids, out):
    ours, truth = (
        {name: voxels(micr(top, f"space-Phantom_desc-{name}_density.nii.gz")) for name in ("axonLength", "tracer")}
        for top in (out, bids / "derivatives/truth")
    )
    resolved = voxels(micr(out, "space-Phantom_desc-axonUnresolved_mask.nii.gz")) == 0
    regions = rows_of(micr(out, "space-Phantom_atlas-Areas_desc-tracer_connectivity.tsv"))
    in_regions = make_phantom().areas.data > 0
    in_tables = sum(float(row["length_mm"].replace("n/a", "0")) for row in regions)

    axes, coherence = true_directions()
    parallel = (coherence > 0.8) & (truth["axonLength"] > 2)
    vectors = voxels(micr(out, "space-Phantom_desc-axon_orientation.nii.gz"))[parallel]
    cosines = np.abs((vectors * axes[parallel]).sum(axis=1)) / np.linalg.norm(vectors, axis=1).clip(1e-9)
    return {
        "volume_ratio": ours["tracer"].sum() / truth["tracer"].sum(),
        "length_ratio": ours["axonLength"].sum() / truth["axonLength"].sum(),
        "resolved_length_ratio": ours["axonLength"][resolved].sum() / truth["axonLength"][resolved].sum(),
        "resolved_share_of_true_length": truth["axonLength"][resolved].sum() / truth["axonLength"].sum(),
        "length_correlation": np.corrcoef(ours["axonLength"].ravel(), truth["axonLength"].ravel())[0, 1],
        "tables_over_map": in_tables / (ours["axonLength"][in_regions].sum() * 0.1**3 / 0.15),
        "median_direction_error_deg": np.degrees(np.arccos(np.median(cosines))),
    }


def test_length_and_direction_in_the_demo(tmp_path, record):
    bids, out = tmp_path / "bids", tmp_path / "out"
    bmcr("simulate", bids, "--subjects", 1)
    bmcr_app(bids, out, "--config", config_of(tmp_path, "[full_resolution]\nenabled = false\n"))
    found = against_the_truth(bids, out)
    record(**found)
    assert found["resolved_length_ratio"] == pytest.approx(1, abs=0.15)
    assert found["tables_over_map"] == pytest.approx(1, abs=0.15)
    assert found["median_direction_error_deg"] < 10


def test_recovery_in_a_real_labelled_brain(tmp_path, record):
    """cellfinder's two channels: the tissue of these planes holds labelled neurons and their processes."""
    planes = public_data("stpt-cellfinder") / "detection/crop_planes"
    channels = np.array([tifffile.imread(sorted((planes / name).glob("*.tif"))) for name in ("ch1", "ch0")])
    bmcr_app(write_dataset(tmp_path / "bids", channels, 2), out := tmp_path / "out")
    keys = sidecar(out, "desc-tracer_recovery")
    record(**{key: keys[key] for key in ("FaintestFound", "ShareFound", "FalseArea", "MarkedArea")})
    assert keys["ShareFound"] > 0.8
    assert keys["FalseArea"] < 0.001


def test_cost_against_segmenting(tmp_path, record, monkeypatch):
    """Every part of the recovery test is scaled up to a full-size brain, start-up included, which overstates it."""
    seconds = Counter()

    def timed(kind, name):
        method = getattr(kind, name)

        def wrapper(*arguments):
            start, result = time.process_time(), method(*arguments)
            seconds[f"{kind.__name__}.{name}"] += time.process_time() - start
            return result

        monkeypatch.setattr(kind, name, wrapper)

    for step in (
        (SegmentTracer, "make"),
        (MeasureAxons, "make"),
        (MeasureRecovery, "make"),
        (MeasureRecovery, "_places"),
    ):
        timed(*step)
    channels = np.tile(plant(simulated_tissue((1, 512, 512)), 1.4, count=6)[0], (1, 2, 8, 8))
    run_steps(write_dataset(tmp_path / "bids", channels, 1.4), out := tmp_path / "out")
    scale, choosing = FULL_SIZE_PIXELS / channels[0].size, seconds["MeasureRecovery._places"]
    a_crop = (seconds["MeasureRecovery.make"] - choosing) / sidecar(out, "desc-tracer_recovery")["Crops"]
    found = {
        "tracer_share": voxels(micr(out, "space-2PE_desc-tracer_density.nii.gz")).mean(),
        "length_over_segmenting": seconds["MeasureAxons.make"] / seconds["SegmentTracer.make"],
        "full_size_recovery_s": a_crop * MOST_CROPS + choosing * scale,
        "full_size_segmenting_s": seconds["SegmentTracer.make"] * scale,
    }
    record(**found, seconds=seconds)
    assert found["full_size_recovery_s"] < 0.02 * found["full_size_segmenting_s"]
    assert found["length_over_segmenting"] < 0.3
