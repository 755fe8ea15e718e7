"""What glows without any tracer: neuropil, nuclei, myelin, vessels, lipofuscin and the edge of the section."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.simulate.patches.drawing import Canvas, blur


@dataclass(frozen=True)
class Tissue:
    """`glow` is about 1 in tissue. `grain` is the contrast of its fine texture, below which a label cannot be seen."""

    glow: Array
    artefacts: Array
    inside: Array
    grain: float


def _neuropil(canvas: Canvas, grain: float) -> Array:
    um = canvas.pixel_um
    texture = canvas.between(0.03, 0.35) * canvas.field(canvas.between(50, 200))
    texture += grain * canvas.between(0.3, 1.5) * canvas.field(canvas.between(12, 40) / um + 2, canvas.between(1, 3))
    texture += grain * canvas.between(0.3, 1) * canvas.field(canvas.between(1.5, 5), canvas.between(1, 2))
    if canvas.chance(0.35):
        myelin = canvas.field(canvas.between(1.3, 5), canvas.between(4, 20))
        texture += grain * myelin * (canvas.field(80) > canvas.rng.uniform(-2, 0.5))
    if canvas.chance(0.2):
        texture += canvas.rng.uniform(0.1, 0.5) * np.tanh(canvas.border(25) / canvas.between(2, 20))
    glow = np.exp(texture)
    if canvas.chance(0.55):
        nuclei = canvas.places(int(canvas.between(100, 2500) * min(canvas.area_mm2, 0.25)), 0.7)
        shadow = canvas.spots(nuclei, canvas.rng.uniform(0.3, 2.5, len(nuclei)), canvas.between(2.5, 5) / um)
        glow *= 1 - min(0.85, grain * canvas.between(2, 10)) * np.tanh(shadow**2)
    return glow


def _vessels(canvas: Canvas, grain: float) -> tuple[Array, Array]:
    """How much light the lumina let through, and the glow of their walls or of blood left in them."""
    clear, bright = canvas.blank() + 1, canvas.blank()
    for _ in range(canvas.rng.choice(3, p=(0.35, 0.45, 0.2))):
        sigma = max(1.3, canvas.between(2.2, 12) / canvas.pixel_um)
        paths = canvas.walks(canvas.places(int(canvas.between(1, 2 + 30 / sigma))), canvas.between(4, 150), 0.07)
        tube = np.minimum(canvas.lines(paths, 1.0, sigma), 1.1)
        lumen = 1 / (1 + np.exp(-10 * (tube - 0.55)))
        if canvas.chance(0.85):
            clear *= 1 - min(0.95, grain * canvas.between(3, 20)) * lumen
        else:
            bright += canvas.between(0.1, 2.5) * lumen
        if canvas.chance(0.35):
            wall = np.exp(-(((tube - 0.35) / 0.17) ** 2) + 0.5 * canvas.field(7)) * (tube > 0.02)
            bright += grain * canvas.between(1.5, 12) * wall
        if canvas.chance(0.25):
            beside = paths.reshape(-1, 2)[canvas.rng.integers(paths.size // 2, size=int(canvas.between(3, 30)))]
            beside = beside + canvas.rng.normal(0, sigma, beside.shape)
            peaks = canvas.between(0.5, 4) * canvas.rng.lognormal(0, 0.6, len(beside))
            bright += canvas.spots(beside, peaks, canvas.between(0.6, 1.4))
    return clear, bright


def _lipofuscin(canvas: Canvas) -> Array:
    granules = canvas.blank()
    for _ in range(2):
        points = canvas.places(int(canvas.between(1, 250)), canvas.rng.uniform(0, 1))
        if canvas.chance(0.35):
            points = np.repeat(points[:12], 5, axis=0)
            points += canvas.rng.normal(0, 3 / canvas.pixel_um, points.shape)
        peaks = canvas.between(0.15, 4) * canvas.rng.lognormal(0, 0.7, len(points))
        granules += canvas.spots(points, peaks, max(0.4, canvas.between(0.6, 2.2) / canvas.pixel_um))
    return granules


def draw_tissue(canvas: Canvas, *, cleared: bool = False) -> Tissue:
    """`cleared` tissue, as in a light sheet, is smooth and has few granules."""
    grain = canvas.between(0.004, 0.04) if cleared else canvas.between(0.015, 0.2)
    clear, artefacts = _vessels(canvas, grain)
    glow, inside = _neuropil(canvas, grain) * clear, canvas.blank() + 1
    if canvas.chance(0.1 if cleared else 0.6):
        artefacts += _lipofuscin(canvas)
    if canvas.chance(0.25):
        depth = canvas.border(canvas.between(3, 40)) + (2 * canvas.size if canvas.chance(0.1) else 0)
        inside = 0.5 - 0.5 * np.tanh(depth / canvas.between(0.6, 6))
        glow = glow * inside + canvas.between(0.005, 0.4) * (1 - inside)
        artefacts *= inside
        if canvas.chance(0.6):
            pia = np.exp(-(((depth - canvas.rng.uniform(-3, 5)) / canvas.between(1, 6)) ** 2))
            artefacts += canvas.between(0.2, 4) * pia * np.exp(0.4 * canvas.field(canvas.between(4, 30)))
    return Tissue(blur(glow, 0.5), artefacts, inside, grain)


def other_channel(canvas: Canvas, tissue: Tissue) -> Array:
    """The same tissue through another filter: alike, but never in exact proportion."""
    shading = np.exp(canvas.between(0.02, 0.2) * canvas.field(canvas.between(30, 150)))
    colour = canvas.between(0.5, 2) * np.exp(0.25 * canvas.field(12))
    return tissue.glow ** canvas.rng.uniform(0.75, 1.25) * shading + colour * tissue.artefacts
