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
    if canvas.chance(0.5):  # real neuropil has structure at every scale, also at that of a cell
        stretch = canvas.between(1, 2.5)
        texture += grain * canvas.between(0.4, 1) * sum(canvas.field(n / um + 1, stretch) for n in (3, 7, 16))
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


def _vessels(canvas: Canvas, grain: float, cleared: bool, brightest: float) -> tuple[Array, Array]:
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
            bright += canvas.between(0.1, brightest) * lumen * (sigma > 2)  # a thinner one cannot be told from an axon
        if canvas.chance(0.35) and not cleared:
            wall = np.exp(-(((tube - 0.35) / 0.17) ** 2) + 0.5 * canvas.field(7)) * (tube > 0.02)
            bright += grain * canvas.between(1.5, 12) * wall
        if canvas.chance(0.25) and not cleared:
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


def _dim_cells(canvas: Canvas, grain: float) -> Array:
    """Unlabelled cells that glow up to twice as much as the tissue: ragged, and often round a dark nucleus."""
    points = canvas.places(int(canvas.between(2, 60)), 0.5)
    sigma = canvas.between(2.5, 8) / canvas.pixel_um
    bodies = canvas.spots(points, canvas.rng.uniform(0.4, 1.6, len(points)), sigma)
    nuclei = canvas.spots(points + canvas.rng.normal(0, 0.4 * sigma, points.shape), 1.3, 0.5 * sigma)
    mottle = np.exp(0.35 * canvas.field(max(1.2, 3 / canvas.pixel_um)))
    shape = np.tanh(2 * bodies**2) * (1 - canvas.rng.random() * np.minimum(nuclei, 1)) * mottle
    return min(1.4, grain * canvas.between(1.5, 10)) * shape


def flat_cells(canvas: Canvas) -> Array:
    """Large cells that are no neurons, as in the meninges or a culture: oval or drawn out, and round a nucleus."""
    rng, image = canvas.rng, canvas.blank()
    rows, columns = np.ogrid[: canvas.size, : canvas.size]
    brightness = canvas.between(0.7, 8)
    for row, column in canvas.places(int(canvas.between(2, 14))):
        turned = ((columns - column) + 1j * (rows - row)) * np.exp(1j * rng.uniform(0, np.pi))
        along, across = turned.real.astype(np.float32), turned.imag.astype(np.float32)
        radius = max(4, canvas.between(7, 20) / canvas.pixel_um)
        length = radius * np.where(along > 0, canvas.between(1, 6), canvas.between(1, 4))
        across += along**2 * rng.normal(0, 0.12) / length
        reach = np.sqrt((across / radius) ** 2 + np.abs(along / length) ** rng.uniform(0.7, 2.5))
        body = np.clip((1 - reach) * canvas.between(1.2, 6), 0, 1) ** rng.uniform(0.6, 1.3)
        beside = (along / rng.uniform(1, 1.7)) ** 2 + (across - rng.normal(0, 0.1 * radius)) ** 2
        nucleus = np.exp(-((beside / (rng.uniform(0.35, 0.65) * radius) ** 2) ** 2))
        fading = np.exp(-rng.uniform(0, 1.2) * np.abs(along) / length)
        image += brightness * canvas.between(0.4, 2.5) * body * fading * (1 - rng.uniform(-0.1, 0.75) * nucleus)
    return blur(
        image * np.exp(canvas.between(0.03, 0.25) * canvas.field(canvas.between(2, 8))), canvas.between(0.5, 1.3)
    )


def bare_ground(canvas: Canvas) -> Tissue:
    """No neuropil, as on a coverslip or beside a section: only an even glow, and cells that lie on it."""
    glow = np.exp(canvas.between(0.02, 0.2) * canvas.field(150))
    return Tissue(glow, flat_cells(canvas), canvas.blank() + 1, grain=canvas.between(0.03, 0.15))


def _surface(canvas: Canvas, depth: Array) -> Array:
    """The pia, in one or two broken sheets, and the scraps that float beyond it."""
    bright = canvas.blank()
    for sheet in range(canvas.rng.choice(3, p=(0.25, 0.45, 0.3))):
        away = depth - canvas.rng.uniform(-3, 4) - sheet * (canvas.between(2, 8) + 2 * canvas.field(25))
        patchy = np.exp(canvas.rng.uniform(0.2, 0.8) * canvas.field(canvas.between(4, 30)))
        bright += canvas.between(0.2, 3) * np.exp(-((away / canvas.between(0.8, 5)) ** 2)) * patchy
    if canvas.chance(0.4):
        scraps = np.maximum(canvas.field(canvas.between(2, 9)) + canvas.field(30) - canvas.rng.uniform(1.5, 3), 0)
        bright += canvas.between(0.1, 1) * np.tanh(scraps) * np.clip(depth / 5, 0, 1)
    return bright


def draw_tissue(canvas: Canvas, *, cleared: bool = False, brightest_vessel: float = 2.5) -> Tissue:
    """`cleared` tissue, as in a light sheet, is smooth and has few granules."""
    grain = canvas.between(0.004, 0.025) if cleared else canvas.between(0.015 if canvas.chance(0.6) else 0.08, 0.22)
    clear, artefacts = _vessels(canvas, grain, cleared, brightest_vessel)
    glow, inside = _neuropil(canvas, grain) * clear, canvas.blank() + 1
    if canvas.chance(0.1 if cleared else 0.6):
        artefacts += _lipofuscin(canvas)
    if not cleared and canvas.chance(0.4):
        artefacts += _dim_cells(canvas, grain)
    if canvas.chance(0.3):
        depth = canvas.border(canvas.between(3, 40)) + (2 * canvas.size if canvas.chance(0.1) else 0)
        inside = 0.5 - 0.5 * np.tanh(depth / canvas.between(0.6, 6))
        glow = glow * inside + canvas.between(0.005, 0.4) * (1 - inside)
        artefacts = artefacts * inside + _surface(canvas, depth)
    return Tissue(blur(glow, 0.5), artefacts, inside, grain)


def other_channel(canvas: Canvas, tissue: Tissue) -> Array:
    """The same tissue through another filter: alike, but never in exact proportion."""
    shading = np.exp(canvas.between(0.02, 0.2) * canvas.field(canvas.between(30, 150)))
    colour = canvas.between(0.5, 2) * np.exp(0.25 * canvas.field(12))
    return tissue.glow ** canvas.rng.uniform(0.75, 1.25) * shading + colour * tissue.artefacts
