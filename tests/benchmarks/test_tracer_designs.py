"""Bleed, and sites without a channel of their own. The tissue is real two-photon autofluorescence throughout."""

import json
import time
from collections import Counter

import cv2
import networkx as nx
import nibabel as nib
import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage
from scipy.interpolate import RBFInterpolator

from bmcr_app.workflows.engine.walk import flatten, hand_on
from bmcr_app.workflows.participant import init_subject_wf
from bmcr_app.workflows.tracer.injection import OutlineSite
from bmcr_app.workflows.tracer.resampling import MeasureRegions
from bmcr_app.workflows.tracer.segmentation import SealLabels
from support import brains, planted_axons, public_data
from support.app import bmcr, micr, points_of, rows_of
from support.label_scenes import TISSUE, TissueBlock, site, terminal_field
from support.steps import plan_of

BRAINS = 20
SIZE_UM, SITE, FIELD = (900, 1250, 2100), (400, 620, 600), (400, 620, 1500)


def run_up_to(kind, bids, out, config=None, templates=None):
    """Only the steps that those of one kind need. Returns the CPU time of each kind of step, and how many ran."""
    graph, seconds, counts = flatten(init_subject_wf(plan_of(bids, out, config, templates))), Counter(), Counter()
    last = [node for node in graph if isinstance(node.interface, kind)]
    needed = {*last, *(ancestor for node in last for ancestor in nx.ancestors(graph, node))}
    for node in (node for node in nx.topological_sort(graph) if node in needed):
        start, name = time.process_time(), type(node.interface).__name__
        hand_on(graph, node, node.interface.execute())
        seconds[name] += time.process_time() - start
        counts[name] += 1
    return seconds, counts


@pytest.mark.parametrize("ceiling", [65535, 4095])
def test_a_fifth_of_bleed_leaves_under_2_percent_in_the_other_map(tmp_path, record, ceiling):
    """Axons of 3 to 20 times the tissue's brightness cross those of the other tracer. At 4095 many saturate."""
    background, tissue = planted_axons.real_tissue(4)
    zero = np.zeros_like(tissue)
    first, second = (
        planted_axons.plant(np.stack([zero, tissue]), 2, count=25, seed=seed)[0][1] - tissue.astype(float)
        for seed in (1, 2)
    )
    rng = np.random.default_rng(0)
    channels = [background, tissue + first + rng.poisson(0.2 * second), tissue + second + rng.poisson(0.2 * first)]
    keys = {"PixelSize": [2, 2, 50], "ChannelRoles": ["background", "tracer:A", "tracer:B"]}
    bids = brains.write_sections(tmp_path / "bids", np.minimum(channels, ceiling).astype("u2"), **keys)
    drawn = {name: light > 0.5 * np.median(tissue) for name, light in (("A", first), ("B", second))}
    figures = {}
    for unmix in ("true", "false"):
        (config := tmp_path / "config.toml").write_text(f"[tracer]\nunmix = {unmix}\n")
        run_up_to(SealLabels, bids, out := tmp_path / unmix, config)
        store = micr(out, "space-2PE_desc-stitched_2PE.ome.zarr")
        masks = {name: zarr.open_array(store / f"labels/tracer-{name}/0")[0] > 0 for name in drawn}
        for own, other in ("AB", "BA"):
            not_its_own = ~ndimage.binary_dilation(drawn[other], np.ones((1, 5, 5)))
            figures[f"{own}_in_{other}_unmix_{unmix}"] = (masks[other] & masks[own] & not_its_own).sum() / masks[
                own
            ].sum()
            figures[f"{own}_found_unmix_{unmix}"] = masks[own][
                (first, second)[own == "B"] > 2 * np.median(tissue)
            ].mean()
    estimates = [float(row["bleed"]) for row in rows_of(micr(tmp_path / "true", "desc-tracer_bleed.tsv"))]
    record(**figures, estimates=estimates)
    assert estimates == pytest.approx([0.2, 0.2], abs=0.02)
    assert max(figures["A_in_B_unmix_true"], figures["B_in_A_unmix_true"]) < 0.02
    assert min(figures["A_found_unmix_true"], figures["B_found_unmix_true"]) > 0.9
    assert figures["A_in_B_unmix_false"] > 0.2


def tiled(image, shape, rng):
    """Mirrored copies, from a random place on."""
    padded = np.pad(image, [(0, n + 100) for n in shape], mode="symmetric")
    top, left = rng.integers(0, 100, 2)
    return padded[top : top + shape[0], left : left + shape[1]]


def real_block(seed, pixel_um):
    brain, planes = TissueBlock(SIZE_UM, pixel_um, seed=seed), planted_axons.real_tissue(5)[1].astype("f4")
    planes = [cv2.resize(one, None, fx=2 / pixel_um, fy=2 / pixel_um, interpolation=cv2.INTER_AREA) for one in planes]
    tissue = np.stack([tiled(planes[section % 5], brain.shape[1:], brain.rng) for section in range(brain.shape[0])])
    brain.tissue = TISSUE * tissue / np.median(tissue)
    return brain


def real_field(rng, shape, pixel_um, centre_um, radius_um, *, path, mean):
    """A real terminal field in the thalamus, from the middle of one of AxoDen's crops."""
    image = tifffile.imread(path)
    image = (image[..., 0] if image.ndim == 3 else image).astype("f4")
    image = image[tuple(slice(n // 4, -n // 4) for n in image.shape)]
    image = cv2.resize(image, None, fx=0.755 / pixel_um, fy=0.755 / pixel_um, interpolation=cv2.INTER_AREA)
    rows, columns = np.indices(shape) * pixel_um
    inside = np.hypot(rows - centre_um[0], columns - centre_um[1]) < radius_um
    return tiled(image, shape, rng) * inside * mean / image.mean()


def dense_field(brain, seed):
    """Real in the odd brains. The drawn ones have 150 to 600 mm of axon for each mm², and half of them a haze."""
    rng, radius = brain.rng, brain.rng.uniform(280, 400)
    if seed % 2:
        path = sorted(public_data("axons-axoden").glob("*.tif"))[seed * 7 % 18]
        return brain.ball(real_field, FIELD, radius, path=path, mean=rng.uniform(1000, 3000))
    options = {"mm_per_mm2": rng.uniform(150, 600), "haze": 600 * (seed % 4 == 0)}
    light = brain.ball(terminal_field, FIELD, radius, **options)
    return light * rng.uniform(1000, 3000) / light[light > 50].mean()


def sites_in(folder, brain, light, seed):
    """Half of the brains saturate at 12 bits."""
    channels = [brain.channel(own, 4095 if seed % 4 > 1 else 65535) for own in (0, light)]
    bids = brains.write_sections(
        folder / "bids", np.stack(channels), ChannelRoles=["background", "tracer"], **brain.keys
    )
    run_up_to(OutlineSite, bids, folder / "out")
    return points_of(micr(folder / "out", "space-2PE_desc-injection_sites.tsv"))


def pixel_of(seed):
    return (2, 3, 4, 5, 8)[seed % 5]


def test_sites_without_their_own_channel(tmp_path, record):
    """Each brain also has a dense terminal field. Sites are 0.5 to 0.8 mm wide, with 100 to 800 cell bodies a mm²."""
    errors, dices, counts = [], [], []
    for seed in range(BRAINS):
        brain = real_block(seed, pixel_of(seed))
        radius, gain, cells = brain.rng.uniform(250, 400), brain.rng.uniform(0.5, 3), brain.rng.uniform(100, 800)
        light = brain.ball(site, SITE, radius, gain=gain, cells_per_mm2=cells) + dense_field(brain, seed)
        found = sites_in(tmp_path / str(seed), brain, light, seed)
        mask = nib.load(micr(tmp_path / str(seed) / "out", "space-2PE_desc-injection_mask.nii.gz"))
        points = nib.affines.apply_affine(mask.affine, np.moveaxis(np.indices(mask.shape), 0, -1))
        true, ours = np.linalg.norm(points - brain.world(SITE), axis=-1) < radius / 1000, mask.get_fdata() > 0
        counts.append(len(found))
        errors.append(np.linalg.norm(found[0] - brain.world(SITE)) if len(found) else np.inf)
        dices.append(2 * (true & ours).sum() / (true.sum() + ours.sum()))
    record(counts=counts, errors_mm=np.round(errors, 3).tolist(), dices=np.round(dices, 2).tolist())
    assert counts == [1] * BRAINS
    assert max(errors) < 0.1
    assert min(dices) > 0.7


def test_no_site_is_invented_among_dense_terminal_fields(tmp_path, record):
    invented = []
    for seed in range(BRAINS):
        brain = real_block(100 + seed, pixel_of(seed))
        invented.append(len(sites_in(tmp_path / str(seed), brain, dense_field(brain, seed), seed)))
    record(invented=invented)
    assert not any(invented)


@pytest.mark.parametrize("design", ["two-sites", "two-channels", "one-channel", "no-site"])
def test_the_simulators_designs_from_tiles(tmp_path, record, design):
    bids, out = tmp_path / "bids", tmp_path / "out"
    bmcr("simulate", bids, "--design", design, "--subjects", 1, "--pixel-size", 12, "--spacing", 250)
    run_up_to(OutlineSite, bids, out)
    truth = json.loads(micr(bids / "derivatives/truth", "truth.json").read_text())
    landmarks = micr(bids / "derivatives/truth", "to-Phantom_landmarks.tsv")
    warp = RBFInterpolator(points_of(landmarks), points_of(landmarks, [f"template_{axis}" for axis in "xyz"]))
    found = warp(points_of(micr(out, "space-2PE_desc-injection_sites.tsv")))
    true = np.reshape([truth["InjectionCentre"], *truth["FurtherCentres"]] if design != "no-site" else [], (-1, 3))
    assert len(found) == len(true)
    record(errors_mm=(errors := np.linalg.norm(found - true, axis=1).tolist()))
    assert all(error < 0.1 for error in errors)


def test_a_second_tracer_repeats_no_shared_step(tmp_path, record):
    """The same tiles, with the second tracer's channel unused and used."""
    bids, templates, taken = tmp_path / "bids", tmp_path / "bids/derivatives/templateflow", {}
    bmcr("simulate", bids, "--design", "two-tracers", "--subjects", 1, "--pixel-size", 16, "--spacing", 250)
    taken["two"] = run_up_to(MeasureRegions, bids, tmp_path / "two", templates=templates)
    for sidecar in bids.glob("sub-01/micr/*.json"):
        sidecar.write_text(sidecar.read_text().replace("tracer:tdT", "other"))
    taken["one"] = run_up_to(MeasureRegions, bids, tmp_path / "one", templates=templates)
    shared = ("SurveyTiles", "AlignTiles", "LayCanvas", "AssembleChannels", "MarkRegistrable", "RegisterToTemplate")
    totals = {name: sum(seconds.values()) for name, (seconds, _) in taken.items()}
    record(seconds={name: dict(seconds) for name, (seconds, _) in taken.items()}, ratio=totals["two"] / totals["one"])
    assert [taken["two"][1][step] for step in shared] == [taken["one"][1][step] for step in shared] == [1] * len(shared)
    assert taken["two"][1]["MeasureRegions"] == 2 * taken["one"][1]["MeasureRegions"]
    assert totals["two"] < 2 * totals["one"]
