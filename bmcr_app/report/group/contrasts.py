"""The parts of the group's page that show a contrast. Every animal is a point."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from bmcr_app.core.geometry import Array
from bmcr_app.report.flatmaps import Backdrop, maps_figure
from bmcr_app.report.group.views import CONTRASTS
from bmcr_app.report.links import View
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.report.panels import WIDTH_INCHES, shortened
from bmcr_app.report.paper import Style
from bmcr_app.report.tables import heading_of, table_of
from bmcr_app.statistics.contrasts.comparisons import Animal, Comparison, Question
from bmcr_app.statistics.contrasts.ratios import ALPHA
from bmcr_app.statistics.contrasts.tables import CORRECTION, METHOD, RatioTable
from bmcr_app.statistics.matrices import SIDES

Places = Sequence[dict[str, Any]]
_COLOURS = ("#2f6fd0", "#e07b1a", "#2b9a5b", "#c2347d", "#7552c4", "#6b6b6b")
_ACROSS, _LISTED = 6, 20
_PANELS = 6, 18
"""The least and the most. Between them, as many as there are findings."""
_ROW_INCHES = 2.5
_JITTER = 0.22
_MOST_DOUBLINGS = 3
_COLOUR_DOUBLINGS = 4
"""The darkest colours stay unused, so that a black outline shows."""
_ZEROS = "Zeros are drawn as hollow points along the lower edge."


def title_of(question: Question, measure: str, entities: Mapping[str, str], where: str) -> str:
    what = " ".join(filter(None, [entities["stain"], entities["desc"], heading_of(measure).lower()]))
    return f"Contrast of {question.tested.title} in {entities['space']}: {what} {where}"


def _groups(contrast: RatioTable) -> list[str]:
    return list(dict.fromkeys(name for one in contrast.comparisons for name in (one.reference, one.group) if name))


def _scatter(panel: Axes, across: Array, values: Array, colours: Array) -> None:
    """On a logarithmic axis that spans at least a factor of ten, so that scatter is not blown up."""
    positive = values[values > 0]
    spare = max(1.25, math.sqrt(10 * positive.min() / positive.max()))
    low, zero = positive.min() / spare / (2 if (values == 0).any() else 1), values == 0
    panel.scatter(across[values > 0], positive, 14, colours[values > 0], lw=0, alpha=0.85)
    panel.scatter(
        across[zero], np.full(zero.sum(), low), 14, "white", edgecolors=colours[zero], clip_on=False, zorder=3
    )
    panel.set(yscale="log", ylim=(low, positive.max() * spare))
    panel.yaxis.set_major_locator(LogLocator(numticks=5, subs=(1, 3) if positive.max() < 100 * low else (1,)))
    panel.yaxis.set_major_formatter("{x:.3g}")
    panel.yaxis.set_minor_locator(NullLocator())
    panel.tick_params(labelsize=7)
    panel.spines[["top", "right"]].set_visible(False)


def _animals_across(contrast: RatioTable, question: Question, animals: Sequence[Animal]) -> tuple[Array, Array]:
    """Where each animal lies along the horizontal axis, or NaN if it is in no comparison; and its colour."""
    if question.is_continuous:
        return np.array([question.tested.numbers[one.subject] for one in animals]), np.full(len(animals), _COLOURS[0])
    across, colours = np.full(len(animals), np.nan), np.full(len(animals), _COLOURS[0])
    for number, group in enumerate(_groups(contrast)):
        own = np.array([question.tested.words[one.subject] == group for one in animals])
        across[own], colours[own] = number + np.linspace(-_JITTER, _JITTER, own.sum()), _COLOURS[number]
    return across, colours


def _place_name(place: Mapping[str, Any]) -> str:
    depth = f", {place['depth_from']:.0%} to {place['depth_to']:.0%}" if "depth_from" in place else ""
    return f"{shortened(place['name'], 22)}\n{place['side']}{depth}"


def points_figure(
    contrast: RatioTable, places: Places, question: Question, animals: Sequence[Animal], label: str
) -> Figure | None:
    """The places with the smallest q, if any was tested."""
    findings = np.any([one.q < ALPHA for one in contrast.ratios], axis=0).sum()
    if not (shown := contrast.strongest(int(np.clip(_ACROSS * math.ceil(findings / _ACROSS), *_PANELS)))):
        return None
    rows, groups = math.ceil(len(shown) / _ACROSS), _groups(contrast)
    # Margins are fixed, since working them out for a dozen panels takes longer than the tests.
    figure = Figure((WIDTH_INCHES, _ROW_INCHES * rows))
    figure.subplots_adjust(0.07, 0.22 / rows, 0.99, 1 - 0.22 / rows, wspace=0.5, hspace=0.8)
    across, colours = _animals_across(contrast, question, animals)
    for number, place in enumerate(shown):
        panel, values = figure.add_subplot(rows, _ACROSS, number + 1), contrast.values[:, place]
        _scatter(panel, across, values, colours)
        if question.pairs:
            pairs = np.array([question.pairs.words[one.subject] for one in animals])
            for own in (np.flatnonzero(pairs == pair) for pair in np.unique(pairs)):
                own = own[np.argsort(across[own])]
                panel.plot(across[own], np.maximum(values[own], panel.get_ylim()[0]), color="0.8", lw=0.6, zorder=0)
        q = np.fmin.reduce([one.q[place] for one in contrast.ratios])
        weight = "bold" if q < ALPHA else "normal"
        panel.set_title(f"{_place_name(places[place])}\nq = {q:.2g}", size=8, weight=weight, parse_math=False)
        if groups:
            names, turn = [shortened(group, 12) for group in groups], 40 * (len(groups) > 2)
            panel.set_xticks(range(len(groups)), names, parse_math=False, rotation=turn)
            panel.set_xlim(-0.5, len(groups) - 0.5)
        else:
            panel.set_xlabel(shortened(question.tested.title), size=8, parse_math=False)
        if number % _ACROSS == 0:
            panel.set_ylabel(heading_of(label), size=8)
    return figure


def _region_view(space: str, atlas: str, row: Mapping[str, Any]) -> dict[str, View]:
    return {"name": View(space).of_region(atlas, row["index"])}


def _table(contrast: RatioTable, places: Places, where: tuple[str, str]) -> list[Sequence[str | Cell]]:
    """`where` is the space and the atlas."""
    tested = [row for row in contrast.rows(places) if math.isfinite(row["p"])]
    rows = sorted(tested, key=lambda row: (row["q"], row["p"]))
    listed = rows[: max(_LISTED, min(10 * _LISTED, sum(row["q"] < ALPHA for row in rows)))]
    if not contrast.comparisons[0].group:  # the factor for one day is near 1
        listed = [row | {name: f"{row[name]:.5g}" for name in ("ratio", "low", "high")} for row in listed]
    listed = [{name: "∞" if cell == math.inf else cell for name, cell in row.items()} for row in listed]
    several = ("group", "reference") * (len(contrast.comparisons) > 1)
    columns = [
        *(name for name in places[0] if name != "index"),
        *several,
        "ratio",
        "low",
        "high",
        "p",
        "q",
        "n",
        "zeros",
    ]
    return table_of(listed, columns, marked=("q",), views=partial(_region_view, *where)) if listed else []


def _counts(contrast: RatioTable, things: str) -> dict[str, str]:
    facts = {}
    for one, found in zip(contrast.comparisons, contrast.ratios, strict=True):
        text = f"{(found.q < ALPHA).sum():,} of {np.isfinite(found.q).sum():,} tested {things} have q < {ALPHA}"
        facts[f"Ratio for {one.name}"] = text
    return facts


def _pictures(figure: Figure | None, caption: str) -> list[Picture]:
    return [Picture.of(figure, f"{caption} {_ZEROS}", photo=False)] if figure else []


def regions_part(
    title: str,
    contrast: RatioTable,
    places: Places,
    figure: Figure | None,
    keys: Mapping[str, Any],
    files: Sequence[str],
    where: tuple[str, str],
) -> Part:
    """`keys` are those of the table's sidecar, and `where` is the space and the atlas."""
    facts, sizes = _counts(contrast, "regions"), dict[str, int]()
    for one in contrast.comparisons:
        second = int(one.design.tested.sum())
        sizes |= {one.reference: len(one.rows) - second, one.group: second} if one.group else {"": len(one.rows)}
    facts["Animals"] = ", ".join(f"{count} {name}".strip() for name, count in sizes.items())
    facts["Adjusted for"] = ", ".join(dict.fromkeys(name for one in contrast.comparisons for name in one.adjusted))
    facts["Adjusted for"] = facts["Adjusted for"] or "nothing"
    if keys["Pairs"]:
        facts["Paired by"] = keys["Pairs"]
    facts["Permutations"] = ", ".join(dict.fromkeys(f"{one['Relabellings']:,}" for one in keys["Comparisons"]))
    paragraphs = [
        "Report q, which is corrected for multiple comparisons across regions. The p-value and the 95% confidence "
        "interval (CI) are not corrected.",
        f"Model: {METHOD}",
        f"Correction (q): {CORRECTION}",
    ]
    caption = "The regions with the smallest q. Each point is an animal, before any adjustment."
    return Part(
        title, facts, _pictures(figure, caption), _table(contrast, places, where), paragraphs, files, group=CONTRASTS
    )


def depths_part(
    title: str,
    contrast: RatioTable,
    places: Places,
    question: Question,
    animals: Sequence[Animal],
    file: str,
    where: tuple[str, str],
) -> Part:
    figure = points_figure(contrast, places, question, animals, "value at that depth")
    caption = "The areas and depths with the smallest q, from the pia (0%) down. Each point is an animal."
    text = (
        "These tests are corrected for multiple comparisons separately from those of whole regions. A significant "
        "effect at one depth and none at another does not show that the two depths differ."
    )
    facts = _counts(contrast, "parts of areas")
    return Part(
        title, facts, _pictures(figure, caption), _table(contrast, places, where), [text], [file], group=CONTRASTS
    )


def flatmap_picture(one: Comparison, ratios: Sequence[Array], q: Sequence[Array], backdrop: Backdrop) -> Picture:
    """`ratios` and `q` have a picture for each side."""
    span = 1 if one.group else float(np.ptp(one.design.tested))
    with np.errstate(divide="ignore"):
        doublings = [(span * np.log2(own)).clip(-_MOST_DOUBLINGS, _MOST_DOUBLINGS) for own in ratios]
    titles = [f"{side.title()}lateral" for side in SIDES]
    maps = {title: (own, backdrop) for title, own in zip(titles, doublings, strict=True)}
    what = one.name if one.group else f"the greatest {one.title} over the least"
    style = Style(f"log₂ of {what}", limits=(-_COLOUR_DOUBLINGS, _COLOUR_DOUBLINGS), colours="RdBu_r")
    findings = {title: (own < ALPHA) & backdrop.flatmap.inside for title, own in zip(titles, q, strict=True)}
    figure = maps_figure(maps, style, contours=findings)
    caption = (
        f"The ratio of {what}: blue is lower and red higher, up to eightfold. Squares with q < {ALPHA} are outlined. "
        "Grey squares were not tested."
    )
    return Picture.of(figure, caption, photo=False)


def flatmap_part(
    title: str, contrast: RatioTable, bin_um: float, pictures: list[Picture], files: Sequence[str]
) -> Part:
    text = (
        f"Each animal's flatmap is averaged over cortical depth and over squares of about {bin_um:g} µm. The q-values "
        "are corrected for multiple comparisons across the squares of both hemispheres."
    )
    return Part(title, _counts(contrast, "squares"), pictures, paragraphs=[text], files=files, group=CONTRASTS)
