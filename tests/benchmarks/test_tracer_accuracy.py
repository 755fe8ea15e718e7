"""The shipped tracer weights on real axons, and on axons planted in real tissue."""

import numpy as np
import pytest
from skimage.filters import sato

from bmcr_app.nets.inference import NetSegmenter
from bmcr_app.nets.model import load_model, shipped_model
from support import axon_sets, missed
from support.axon_sets import PIXEL_UM, binned, centre_line_scores, length_found, with_axons


@pytest.fixture(scope="module")
def segment():
    segmenter = NetSegmenter(load_model(shipped_model("tracer"), "tracer"))
    return lambda image, pixel_um: segmenter(image, None, (pixel_um / 1000,) * 2)


def test_axons_on_a_black_ground(segment, record):
    scores = {
        name: centre_line_scores([segment(image, PIXEL_UM["diadem"])], [tracing], 4)
        for name, (image, tracing) in axon_sets.diadem().items()
    }
    least_recall, mean_f1 = (
        min(one["recall"] for one in scores.values()),
        np.mean([one["f1"] for one in scores.values()]),
    )
    record(**scores, least_recall=least_recall, mean_f1=float(mean_f1))
    assert least_recall >= 0.85
    assert mean_f1 >= 0.85


@missed("the tails and rims of cultured cells are taken for neurites")
def test_neurites_among_cells(segment, record):
    """The baseline is Sato's ridge filter, with the threshold that does best on the development images."""
    images, truths = zip(*axon_sets.deepneurite(), strict=True)
    masks = [segment(image, PIXEL_UM["deepneurite"]) for image in images]
    unseen = [index for index in range(len(images)) if index % 3]
    ridges = [sato(np.log1p(image.astype(np.float32)), (1.5,), black_ridges=False) for image in images]

    def baseline(threshold, step):
        return centre_line_scores([ridge > threshold for ridge in ridges[::step]], truths[::step], 2)["f1"]

    best = max(np.geomspace(0.08, 0.4, 8), key=lambda threshold: baseline(threshold, 3))
    scores = centre_line_scores(masks, truths, 2)
    held_out = centre_line_scores([masks[index] for index in unseen], [truths[index] for index in unseen], 2)
    record(all=scores, held_out=held_out, sato=baseline(best, 1))
    assert scores["f1"] >= 0.89


def test_area_after_binning(segment, record):
    """The second binning, from 1.5 to 3 µm, is recorded only: the network then sees other pixels."""
    first, second = {}, {}
    for name, image in axon_sets.axoden().items():
        views = (image, binned(image), binned(binned(image)))
        areas = [segment(view, PIXEL_UM["axoden"] * 2**times).mean() for times, view in enumerate(views)]
        if areas[0] > 0.01:
            first[name], second[name] = float(areas[1] / areas[0] - 1), float(areas[2] / areas[1] - 1)
    record(first=first, second=second)
    assert len(first) >= 10
    assert max(map(abs, first.values())) < 0.1


@pytest.mark.parametrize(
    "sigma", [pytest.param(0.2, marks=missed("the thinnest and faintest has gaps")), 0.35, 0.5, 1, 2, 3]
)
def test_axons_planted_in_real_tissue(segment, record, sigma):
    found = {}
    for times in (3, 5, 10, 30, 100):
        planted = [with_axons(axon_sets.unseen_cortex(plane), sigma, times) for plane in (1, 5, 8)]
        found[f"{times} times"] = float(np.mean([length_found(segment(image, 2), lines) for image, lines in planted]))
    record(**found)
    assert min(found.values()) >= 0.95
