import numpy as np
import pytest
import tifffile
from scipy import ndimage

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.nets.model import shipped_model
from bmcr_app.stpt import classical, injection, scan
from bmcr_app.stpt.calibration import calibrate_image
from bmcr_app.stpt.confirmation import ConfirmedTracer
from bmcr_app.stpt.levels import tracer_levels
from bmcr_app.stpt.settings import TracerSettings
from bmcr_app.stpt.sums import SectionSums
from bmcr_app.workflows.tracer.detectors import TracerMethod
from support import public_data

PIXEL = (0.0014, 0.0014)


def section(tracer=True, gain=1.0, offset=0):
    rng, axons = np.random.default_rng(0), np.zeros((300, 300))
    tissue = np.ones((300, 300)) * (np.arange(300) > 60) * (1 + np.arange(300)[:, None] / 300)
    axons[100:103, 80:280], axons[100:103, 80:120] = 200, 900  # faint, but joined to a bright stretch
    axons[200:203, 80:280] = 130  # faint, and alone
    channels = rng.poisson([300 * tissue + 5, 240 * tissue + 5 + axons * tracer])
    background, green = np.rint(channels * gain + offset).astype(np.uint16)
    return green, background, (axons > 0) & (np.arange(300)[:, None] < 150)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (0.15, 0), (30, 0), (1, 800)])
def test_the_double_threshold_finds_the_same_axon_at_any_gain(gain, offset):
    green, background, truth = section(gain=gain, offset=offset)
    mask = classical.segment_image(green, background, PIXEL)
    assert 2 * (mask & truth).sum() / (mask.sum() + truth.sum()) > 0.97


@pytest.mark.parametrize("gain", [0.02, 1, 30])
def test_tissue_without_tracer_gives_nothing(gain):
    green, background, _ = section(tracer=False, gain=gain)
    green[150, 150] = 60000  # a hot pixel
    assert not classical.segment_image(green, background, PIXEL).any()


def drawn(ground, peak, width, seed=0):
    """A slanting axon, and its centre line."""
    rows, columns = np.indices((200, 200))
    distance = np.abs(rows - 60 - 0.37 * columns) / np.hypot(1, 0.37)
    light = peak * np.exp(-(distance**2) / (2 * width**2))
    return (np.random.default_rng(seed).poisson(ground + light) if ground else np.rint(light)), distance < 0.2


@pytest.mark.parametrize("with_background", [False, True])
@pytest.mark.parametrize(("ground", "peak"), [(0, 40), (0, 60_000), (0.05, 200), (3, 300), (300, 1500), (300, 60_000)])
def test_an_obvious_axon_is_found_on_any_ground_whatever_the_gain_and_offset(ground, peak, with_background):
    for width in (0.4, 3):
        image, line = drawn(ground, peak, width)
        other = drawn(ground, 0, 1, seed=1)[0]
        masks = [
            classical.segment_image(image * gain + offset, other * gain + offset if with_background else None, PIXEL)
            for gain, offset in ((1, 0), (1, 32768), (1e-3, 0), (37, -500))
        ]
        assert masks[0][line].mean() > 0.98
        assert not (masks[0] & ~ndimage.binary_dilation(line, iterations=round(6 * width) + 3)).any()
        assert [mask.sum() for mask in masks] == pytest.approx([masks[0].sum()] * 4, rel=0.01)


def test_a_much_brighter_axon_hides_no_other():
    dim, line = drawn(0, 300, 1)
    assert classical.segment_image(dim + drawn(0, 30_000, 1)[0].T, None, PIXEL)[line].all()


def test_real_tissue_without_label_gives_no_tracer_and_next_to_none_by_thresholds():
    folder = public_data("stpt-cellfinder") / "detection/crop_planes/ch1"
    first, second = (tifffile.imread(path) for path in sorted(folder.glob("*.tif"))[:2])
    for background in (None, second):
        assert classical.segment_image(first, background, (0.002, 0.002)).mean() < 1e-4
    method = TracerMethod(TracerSettings(), shipped_model("tracer"))
    for offset in (0, 5000):
        images = (first + offset, second + offset, (0.002, 0.002))
        assert not method.for_section(calibrate_image(*images))(*images).any()


def confirmed(tracer, background, found):
    own = calibrate_image(tracer, background, PIXEL)
    return ConfirmedTracer(lambda *_: found.copy(), tracer_levels(own.tracer, TracerSettings()), own)(
        tracer, background, PIXEL
    )


@pytest.mark.parametrize("ground", [0, 0.3, 300])
def test_confirmation_keeps_a_thin_bright_axon(ground):
    image, line = drawn(ground, 1000, 0.3)
    assert np.array_equal(confirmed(image, drawn(ground, 0, 1, seed=1)[0], image > 600), image > 600)
    assert (image > 600)[line].all()


def test_confirmation_keeps_all_dashes_of_a_faint_fibre_and_drops_shapes_seen_in_noise():
    background, line = drawn(300, 0, 1, seed=1)
    dashes = ndimage.binary_dilation(line) & (np.arange(200) % 12 < 8)
    assert np.array_equal(confirmed(drawn(300, 55, 1.5)[0], background, dashes), dashes)
    assert not confirmed(drawn(300, 0, 1)[0], background, dashes).any()


def test_the_papers_fixed_values_are_used_as_given():
    settings = TracerSettings(background_factor=1.1, low_threshold=100, high_threshold=300)
    levels = tracer_levels(calibrate_image(*section()[:2], PIXEL).tracer, settings)
    assert (levels.low, levels.high) == (100, 300)
    assert np.allclose(levels.signal(np.array([1500, 100]), np.array([1000, 1000])), [400, 0])


def test_blocks_give_what_the_whole_section_gives():
    green, background, _ = section()
    canvas = Grid.of_sections((1, 300, 300), (0.05, *PIXEL), (0, 0, 0), "RIP")
    own, channels = calibrate_image(green, background, PIXEL), {"tracer": green, "background": background}
    levels = tracer_levels(own.tracer, TracerSettings())
    masks = []
    for block in (101, 4096):
        sums = SectionSums(canvas, len(scan.LAYERS))
        segmenter = classical.DoubleThreshold(levels, own)
        masks.append(
            np.vstack(
                list(
                    scan.segment_section(lambda r, box: channels[r][box], canvas, segmenter, levels, sums, block=block)
                )
            )
        )
        assert sums.sums[0].sum() * 0.05**2 == pytest.approx(masks[-1].sum() * PIXEL[0] ** 2, rel=1e-4)
    assert np.array_equal(*masks)


def test_the_hessian_filter_finds_each_cell_once_and_not_the_axon():
    centres, image = np.array([[50, 50], [100, 100], [101, 200], [250, 120]]), np.zeros((300, 300))
    image[tuple(centres.T)] = 200_000
    image[170] = 15_000
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(image, 4) + 100)
    canvas = Grid.of_sections((1, 300, 300), (0.05, *PIXEL), (0, 0, 0), "RIP")
    whole = classical.detect_image(image, PIXEL)
    box = (slice(0, 300), slice(0, 300))
    blocks = scan.detect_in_box(image.__getitem__, canvas, box, classical.HessianDetector(200), 100)
    for found in (whole, blocks):
        assert np.abs(found[np.lexsort((found[:, 1], found[:, 0] // 10)), :2] - centres).max() <= 1
        assert np.allclose(found[:, 2], 200_000 / (2 * np.pi * 16), rtol=0.15)


GRID = Grid((50, 50, 50), np.diag([0.05, 0.05, 0.05, 1]))
CENTRE = np.array([0.8, 1.2, 1.5])


def channels(site=True, speck=False):
    rng = np.random.default_rng(0)
    background = rng.normal(400, 5, GRID.shape) * np.where(GRID.points()[..., 2] < 0.6, 3, 1)  # a bright nucleus
    channel = background / 4 + rng.normal(0, 3, GRID.shape)
    channel += 5000 * site * (np.linalg.norm(GRID.points() - CENTRE, axis=-1) < 0.35)
    channel[40:43, 10:13, 40] += 60000 * speck
    return Volume(channel, GRID.affine), Volume(background, GRID.affine), np.ones(GRID.shape, bool)


@pytest.mark.parametrize("threshold", [None, 4500])
def test_the_injection_is_found_beside_a_brighter_speck(threshold):
    site = injection.locate_injection(*channels(speck=True), threshold=threshold)
    assert np.allclose(injection.centre_of(site.mask), CENTRE, atol=0.02)
    assert np.cbrt(site.mask.data.sum() * GRID.voxel_volume * 3 / 4 / np.pi) == pytest.approx(0.35, abs=0.05)


@pytest.mark.parametrize("speck", [False, True])
def test_no_injection_is_invented_from_anatomy_or_dust(speck):
    assert not injection.locate_injection(*channels(site=False, speck=speck)).mask.data.any()


def test_a_gap_through_the_injection_neither_splits_nor_shifts_it():
    channel, background, valid = channels()
    valid[:, 24:28] = False
    site = injection.locate_injection(channel.with_data(channel.data * valid), background, valid)
    assert site.rivals == ()
    assert np.allclose(injection.centre_of(site.mask), CENTRE, atol=0.05)  # plain smoothing is two voxels off


def test_the_cell_cloud_refines_the_site_unless_it_is_too_sparse_or_hollow():
    rough = injection.locate_injection(*channels()).mask
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (3000, 3))
    distance = np.linalg.norm(offsets, axis=1)
    refined = injection.site_from_cells(CENTRE + offsets[distance < 0.5], rough)
    assert refined.data.sum() * GRID.voxel_volume == pytest.approx(4 / 3 * np.pi * 0.5**3, rel=0.25)
    assert injection.site_from_cells(CENTRE + offsets[:20], rough) is None
    assert injection.site_from_cells(CENTRE + offsets[(distance < 0.5) & (offsets[:, 0] > 0.15)], rough) is None
