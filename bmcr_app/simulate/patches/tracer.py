"""Scenes for the tracer network: from tracer-free tissue, through single axons, to a saturated injection core."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.simulate.patches.camera import cut_out, draw_camera, imaged_area
from bmcr_app.simulate.patches.drawing import Canvas, blur
from bmcr_app.simulate.patches.labelled_axons import Label, labelled_axons
from bmcr_app.simulate.patches.neurons import draw_axons, draw_somata
from bmcr_app.simulate.patches.tissue import bare_ground, draw_tissue, flat_cells, other_channel

_UNLABELLED, _BACKGROUND, _TRACER, _ARTEFACT = range(4)


@dataclass(frozen=True)
class TracerScene:
    """`image` holds the tracer channel and perhaps the background, in which plain tissue is `tissue_level` bright.

    `labels` are 1 background, 2 tracer, 3 bright artefact, and 0 where the image cannot tell.
    """

    image: Array
    labels: Array
    pixel_um: float
    tissue_level: float


def _glow_of_injection(canvas: Canvas) -> Array:
    """All of a small one, or the flank or the saturated middle of a large one."""
    if canvas.chance(0.15):
        return canvas.blank() + canvas.between(100, 3000)
    if canvas.chance(0.4):
        rows, columns = np.indices((canvas.size, canvas.size)) - canvas.rng.uniform(0.2, 0.8, (2, 1, 1)) * canvas.size
        return canvas.between(6, 100) * np.exp(-(rows**2 + columns**2) / canvas.between(12, 50) ** 2)
    depth = canvas.border(20) + canvas.rng.uniform(-0.3, 1.2) * canvas.size
    return canvas.between(8, 600) * (0.5 + 0.5 * np.tanh(depth / canvas.between(12, 70)))


def _core(canvas: Canvas, light: Array) -> Label:
    flood = _glow_of_injection(canvas)
    mottle = (0.6 + np.minimum(light / (light.mean() + 1e-6), 3) * 0.4) * np.exp(0.2 * canvas.field(4))
    return Label(flood * mottle, flood > 20, flood > 2)


def _somata(canvas: Canvas, brightness: float, two_channels: bool) -> Label:
    """With one channel, only their wider surroundings tell large cell bodies from other cells that glow."""
    centres = canvas.places(int(canvas.between(1, 30)), 1)
    radii = canvas.rng.uniform(4, 10, len(centres)) / canvas.pixel_um
    somata = blur(draw_somata(canvas, centres, radii, np.ones(len(centres))), 0.7)
    told_apart = two_channels or canvas.pixel_um > 1.8 or brightness > 25
    return Label(somata * brightness, (somata > 0.4) & told_apart, somata > 0.15)


def _threads(canvas: Canvas) -> Array:
    """Capillaries and fibres that glow by themselves. Only the second channel tells them from axons."""
    sigma = canvas.between(0.5, 3)
    threads = draw_axons(canvas, canvas.between(0.5, 15), sigma, int(2000 / sigma), even=canvas.chance(0.6))
    return canvas.lines(threads.paths, threads.peaks, threads.sigma)


def _tracer(canvas: Canvas, visible: Array, *, cleared: bool, two_channels: bool) -> Label:
    core = not cleared and canvas.chance(0.1)
    label = labelled_axons(canvas, visible, most=20000 if core or canvas.chance(0.25) else 3000, cleared=cleared)
    if core or canvas.chance(0.1 if cleared else 0.2):
        label |= _somata(canvas, float(np.median(visible)) * canvas.between(6, 80), two_channels)
    return label | _core(canvas, label.light) if core else label


def _classes(label: Label, artefacts: Array, imaged: Array) -> Array:
    labels = np.where(artefacts, _ARTEFACT, _BACKGROUND).astype(np.uint8)
    labels[label.maybe] = _UNLABELLED
    labels[label.sure] = _TRACER
    labels[imaged == 0] = _BACKGROUND
    return labels


def tracer_scene(rng: np.random.Generator, size: int = 192, *, tracer: bool | None = None) -> TracerScene:
    """One random scene. `tracer` says whether it holds any; by default seven in ten do."""
    cleared = rng.random() < 0.2
    two_photon_um = rng.choice([1.35, rng.uniform(1.2, 4), rng.uniform(4, 8)], p=(0.5, 0.38, 0.12))
    canvas = Canvas(rng, size, rng.uniform(2.5, 4) if cleared else float(two_photon_um))
    two_channels = canvas.chance(0.15 if cleared else 0.5)
    tissue = draw_tissue(canvas, cleared=cleared, brightest_vessel=2.5 if two_channels else 0.7)
    if two_channels and canvas.chance(0.25):
        tissue = replace(tissue, artefacts=tissue.artefacts + _threads(canvas) * tissue.inside)
    if not cleared and not two_channels and canvas.pixel_um < 2 and canvas.chance(0.35):
        tissue = bare_ground(canvas)
    elif not cleared and canvas.chance(0.15):
        tissue = replace(tissue, artefacts=tissue.artefacts + flat_cells(canvas) * tissue.inside)
    camera = draw_camera(canvas, (300, 30000) if cleared else (2, 3000), (6, 600), 0.85)
    over_noise, over_grain = (1.9, 2.5) if cleared else (1.7, 3.5)
    visible = np.hypot(over_noise * camera.noise(tissue.glow), over_grain * tissue.grain * tissue.glow)
    label = Label.none(canvas)
    if canvas.chance(0.7) if tracer is None else tracer:
        label = _tracer(canvas, visible, cleared=cleared, two_channels=two_channels)
    light = label.light * tissue.inside**2
    saturated = light > camera.ceiling
    sure = (label.sure & (tissue.inside > 0.5)) | saturated
    label = Label(light, sure, (label.maybe & (tissue.inside > 0.1)) | (light > camera.ceiling / 2))
    unlabelled = canvas.between(0.001, 0.3) if canvas.chance(0.12) else 1  # a filter may block nearly all of it
    channels = [unlabelled * (tissue.glow + tissue.artefacts) + light]
    if two_channels:
        channels.append(other_channel(canvas, tissue) + canvas.between(0.003, 0.15) * light)
    imaged = imaged_area(canvas) * cut_out(canvas)
    image = camera.expose(canvas, np.stack(channels)) * imaged
    return TracerScene(image, _classes(label, tissue.artefacts > visible, imaged), canvas.pixel_um, 1 + camera.offset)


def planted_scene(rng: np.random.Generator, tissue: Array, pixel_um: float) -> TracerScene:
    """Simulated tracer in a square of real, unlabelled tissue: (channel, row, column), about 1 bright."""
    canvas = Canvas(rng, tissue.shape[1], pixel_um)
    smooth = blur(tissue[0], 1)
    noise, grain = (float(np.median(np.abs(one))) * 1.5 for one in (tissue[0] - smooth, smooth - blur(smooth, 6)))
    visible = canvas.blank() + np.hypot(1.7 * noise, 4 * grain)
    label = Label.none(canvas)
    if canvas.chance(0.75):
        label = _tracer(canvas, visible, cleared=False, two_channels=len(tissue) > 1)
    shot_noise = canvas.rng.uniform(0, 1) * noise * rng.standard_normal(visible.shape, np.float32)
    light = label.light + np.sqrt(np.maximum(label.light, 0)) * shot_noise
    leak = np.array([1, canvas.between(0.003, 0.1)], np.float32)[: len(tissue), None, None]
    imaged = cut_out(canvas)
    image = (np.maximum(tissue + leak * light, 0) * imaged).astype(np.float32)
    return TracerScene(image, _classes(label, smooth > blur(smooth, 6) + visible, imaged), pixel_um, 1)
