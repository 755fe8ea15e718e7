from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import cdist
from scipy.special import expit

from bmcr_app.core.errors import BmcrError
from bmcr_app.nets.architectures import for_inference
from bmcr_app.nets.inference import NetDetector, NetSegmenter
from bmcr_app.nets.model import new_model
from bmcr_app.nets.normalise import Levels, estimate_levels
from bmcr_app.nets.runner import Runner
from bmcr_app.nets.tiling import Axis
from support.drawn_sections import LEVEL, axon_labels, axons, cells, photograph, tissue
from support.labelled_sets import axon_scores

PIXEL = (0.001385, 0.001339)
LEVELS = Levels(LEVEL, 0.8 * LEVEL)


def logits_of(segmenter, tracer, *rest):
    logits = np.full(tracer.shape, -30.0)
    for box, scores in segmenter.scores(tracer, *rest):
        logits[box] = np.maximum(scores, -30)
    return logits


@pytest.mark.parametrize("with_background", [True, False])
def test_axons_are_found_with_one_channel_or_two(tracer_model, with_background):
    tracer, background, distance = axons()
    mask = NetSegmenter(tracer_model)(tracer, background if with_background else None, PIXEL)
    assert axon_scores([mask], [axon_labels(distance)])["f1"] > 0.97


@pytest.mark.parametrize("repeat", [(3, 3), (3, 1)])
def test_finer_pixels_give_the_same_axons_in_the_same_place(tracer_model, repeat):
    tracer, background, distance = (np.kron(one, np.ones(repeat, one.dtype)) for one in axons())
    mask = NetSegmenter(tracer_model)(tracer, background, tuple(0.0015 / n for n in repeat))
    assert axon_scores([mask], [axon_labels(distance)])["f1"] > 0.95


def test_what_is_as_bright_in_the_background_channel_is_not_tracer(tracer_model):
    tracer, _, _ = axons()
    same_lines = photograph(0.8 * tracer, 5)
    assert NetSegmenter(tracer_model)(tracer, same_lines, PIXEL).mean() < 1e-3


@pytest.mark.parametrize("pixel_um", [(0.5, 0.5), (1.385, 1.339), (1, 3), (2.2, 2.2), (4, 4)])
def test_each_cell_is_found_once_at_its_centre_whatever_the_pixel_size(cell_model, pixel_um):
    image, centres = cells(pixel_um)
    found = NetDetector(cell_model)(image, tuple(np.divide(pixel_um, 1000)))
    assert len(found) == len(centres)
    errors_um = (found[cdist(centres, found[:, :2]).argmin(axis=1), :2] - centres) * pixel_um
    assert np.abs(errors_um).max() < 3
    assert np.abs(errors_um.mean(axis=0)).max() < 0.6


@pytest.mark.parametrize("colour", [0, 1, 2])
def test_cells_are_found_in_any_colour(cell_model, colour):
    image, centres = cells()
    colours = np.stack([photograph(tissue(image.shape), seed) for seed in range(3)])
    colours[colour] = image
    assert len(NetDetector(cell_model)(colours, (0.0014, 0.0014))) == len(centres)


@pytest.mark.parametrize("gain", [1e-4, 37.0])
def test_gain_changes_nothing(tracer_model, cell_model, gain):
    tracer, background, _ = axons()
    segment, detect, image = NetSegmenter(tracer_model), NetDetector(cell_model), cells()[0]
    assert np.mean(segment(tracer * gain, background * 3.0, PIXEL) != segment(tracer, background, PIXEL)) < 1e-4
    np.testing.assert_allclose(detect(image * gain, PIXEL), detect(image, PIXEL), atol=1e-3)


def test_eight_bits_give_nearly_what_sixteen_do(tracer_model):
    tracer, _, _ = axons()
    segment = NetSegmenter(tracer_model)
    assert np.mean(segment((tracer // 5).astype(np.uint8), None, PIXEL) != segment(tracer, None, PIXEL)) < 2e-3


def empty_images():
    shape = (300, 340)
    agar = np.full(shape, 4.0)
    edge = np.where(np.add(*np.indices(shape)) < 330, tissue(shape), agar)
    gap = tissue(shape)
    gap[101:, 157:] = 0
    return {"agar": agar, "tissue": tissue(shape), "edge": edge, "unimaged": gap}


@pytest.mark.parametrize("name", empty_images())
def test_images_without_label_give_nothing(tracer_model, cell_model, name):
    light = empty_images()[name]
    tracer, background = photograph(light, 1), photograph(0.8 * light, 2)
    for levels in (None, LEVELS):
        assert not NetSegmenter(tracer_model, levels=levels)(tracer, background, PIXEL).any()
        assert not NetSegmenter(tracer_model, levels=levels)(tracer, None, PIXEL).any()
    assert NetDetector(cell_model)(tracer, PIXEL).shape == (0, 3)


@pytest.mark.parametrize("value", [0, 7, 65535, np.nan, -3.0])
@pytest.mark.parametrize(("shape", "pixel_mm"), [((1, 1), 0.0005), ((3, 200), 0.008), ((90, 70), 0.0014)])
def test_flat_and_tiny_images_give_nothing(tracer_model, cell_model, value, shape, pixel_mm):
    image = np.full(shape, value)
    mask = NetSegmenter(tracer_model)(image, image, (pixel_mm, pixel_mm))
    assert mask.shape == shape
    assert not mask.any()
    assert len(NetDetector(cell_model)(image, (pixel_mm, pixel_mm))) == 0


@pytest.mark.parametrize("ceiling", [4095, 65535])
@pytest.mark.parametrize("leak", [None, 0, 0.1])
def test_a_block_inside_a_saturated_core_is_all_tracer(tracer_model, ceiling, leak):
    core = np.full((200, 200), ceiling, np.uint16)
    background = None if leak is None else photograph(0.8 * tissue(core.shape) + leak * core)
    assert NetSegmenter(tracer_model, levels=LEVELS)(core, background, PIXEL).mean() > 0.99


def test_levels_are_those_of_the_tissue_despite_agar_gaps_and_tracer():
    tracer, background, _ = axons()
    tracer[:120], background[:120] = 5, 5
    tracer[:40], background[:40] = 0, 0
    for levels in (estimate_levels(tracer, background), estimate_levels(tracer)):
        assert levels.tracer == pytest.approx(LEVEL, rel=0.1)


@pytest.mark.parametrize("pixel_mm", [PIXEL, (0.0007, 0.0009), (0.006, 0.005)])
def test_neither_tiles_nor_blocks_leave_seams(tracer_model, pixel_mm):
    tracer_model = replace(tracer_model, pixel_range_mm=(0.0012, 0.004))  # so that the last pixels are enlarged
    tracer, background, _ = axons((500, 560))
    tracer[:200, :250] = photograph(np.full((200, 250), 3))
    whole = logits_of(NetSegmenter(tracer_model, levels=LEVELS), tracer, background, pixel_mm)
    tiled = NetSegmenter(tracer_model, levels=LEVELS, tile_px=200)
    np.testing.assert_allclose(logits_of(tiled, tracer, background, pixel_mm), whole, atol=2e-3)
    halo = np.ceil(tiled.halo_at(pixel_mm) / np.array(pixel_mm)).astype(int)
    block = logits_of(tiled, tracer[37:, 101:], background[37:, 101:], pixel_mm, (37, 101))
    np.testing.assert_allclose(block[halo[0] :, halo[1] :], whole[37 + halo[0] :, 101 + halo[1] :], atol=2e-3)


def test_coarse_pixels_give_the_same_tracer_in_a_turned_image(tracer_model):
    tracer, segmenter = axons((160, 200))[0], NetSegmenter(tracer_model, levels=LEVELS)
    turned = segmenter.logits(np.rot90(tracer), None, (0.003, 0.003))
    np.testing.assert_allclose(np.rot90(turned, -1), segmenter.logits(tracer, None, (0.003, 0.003)), atol=2e-3)


def test_a_thorough_detector_gives_the_same_scores_in_a_turned_image(cell_model):
    image, detect = cells((2.2, 2.2))[0][:120, :136], NetDetector(replace(cell_model, thorough=True))
    upright, turned = (np.sort(detect(one, (0.0022, 0.0022))[:, 2]) for one in (image, np.rot90(image)))
    assert len(upright) > 3
    np.testing.assert_allclose(turned, upright, atol=1e-4)


@pytest.mark.parametrize("pixel_mm", [PIXEL, (0.0007, 0.0009)])
def test_doubtful_pixels_count_only_near_sure_ones_in_any_block(tracer_model, pixel_mm):
    tracer, background, _ = axons((420, 460))
    segmenter = NetSegmenter(tracer_model, levels=LEVELS)
    bare = logits_of(segmenter, tracer, background, pixel_mm)
    lowest = np.sort(bare, axis=None)[-20] - 2.8  # so that twenty pixels are sure
    segmenter = NetSegmenter(replace(tracer_model, threshold=expit(lowest)), levels=LEVELS)
    mask, bare = segmenter(tracer, background, pixel_mm), logits_of(segmenter, tracer, background, pixel_mm)
    distance = ndimage.distance_transform_edt(bare <= lowest + 2.8)
    assert (bare > lowest)[distance > 100].any()
    assert not mask[distance > 100].any()
    assert np.mean((mask != (bare > lowest))[distance < 30]) < 1e-4
    assert np.mean(mask != (segmenter.logits(tracer, background, pixel_mm) > lowest)) < 1e-4
    halo = int(np.ceil(segmenter.halo_at(pixel_mm) / min(pixel_mm)))
    block = segmenter(tracer[37:, 21:], background[37:, 21:], pixel_mm, (37, 21))
    np.testing.assert_array_equal(block[halo:, halo:], mask[37 + halo :, 21 + halo :])


def test_cells_do_not_depend_on_tiles_or_blocks(cell_model):
    image, _ = cells(extent_um=(600, 700))
    whole = NetDetector(cell_model)(image, PIXEL)
    tiled = NetDetector(cell_model, tile_px=64)
    np.testing.assert_allclose(tiled(image, PIXEL), whole, atol=1e-3)
    block = tiled(image[:, 53:], PIXEL, (0, 53)) + np.array([0, 53, 0])
    inside = 53 + tiled.halo_at(PIXEL) / PIXEL[1]
    assert (whole[:, 1] > inside).sum() > 20
    np.testing.assert_allclose(block[block[:, 1] > inside], whole[whole[:, 1] > inside], atol=1e-3)


def test_agar_is_skipped_but_an_axon_in_the_dark_is_not(tracer_model):
    segmenter = NetSegmenter(tracer_model, levels=LEVELS)
    dark = np.full((300, 300), 10.0)
    assert not list(segmenter.scores(photograph(dark), None, PIXEL))
    dark[150:152, 100:200] += 400
    logits = logits_of(segmenter, photograph(dark), None, PIXEL)
    assert logits[150:152, 105:195].min() > -3
    assert logits[:100].max() == -30


@given(st.integers(20, 200), st.floats(0.2, 6), st.integers(0, 5000))
def test_a_position_survives_the_way_to_the_network_and_back(size, ratio, origin):
    axis = Axis(size, ratio, origin)
    window = axis.covering(range(size))
    ramp = np.arange(size, dtype=np.float32)[:, None]
    back = axis.write(axis.read(ramp, 0, window), 0, window, range(size))
    np.testing.assert_allclose(back[9:-9], ramp[9:-9], atol=0.15)


@pytest.mark.parametrize("architecture", ["compact", "paper"])
def test_folding_batch_normalisation_keeps_the_answer(architecture):
    network = new_model("tracer", architecture).network
    planes = torch.randn(1, 4, 16, 24, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        network.train()(planes)
        expected = network.eval()(planes)
    assert expected.shape == (1, 1, 16, 24)
    torch.testing.assert_close(for_inference(network, "cpu")(planes), expected, atol=1e-4, rtol=0)


def test_the_paper_network_has_the_published_shape():
    network = new_model("tracer", "paper").network.to("meta")
    assert network.unpadded(torch.empty(2, 4, 572, 572, device="meta")).shape == (2, 1, 484, 484)


def test_the_batch_shrinks_when_memory_runs_out(tracer_model):
    """The shortage is staged on the CPU."""
    tiles = list(np.random.default_rng(0).random((7, 16, 16, 4), np.float32))
    runner = Runner(tracer_model.network, "cpu")
    expected, room = runner(tiles), 2

    def refuse(_, inputs):
        if len(inputs[0]) > room:
            raise torch.cuda.OutOfMemoryError

    runner.network.register_forward_pre_hook(refuse)
    runner.batch = 4
    np.testing.assert_allclose(runner(tiles), expected, atol=1e-4)
    assert runner.batch == 2
    room = 0
    with pytest.raises(BmcrError, match="--device cpu"):
        runner(tiles)
