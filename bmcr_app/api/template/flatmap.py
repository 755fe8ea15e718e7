"""Solve a template's cortical depth and store its flatmaps: our own flattening, or a published one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.cortex.files import store
from bmcr_app.cortex.files.build import FlatmapSummary, PublishedFlatmap, build_flatmaps, with_best_shift
from bmcr_app.cortex.files.published import in_words
from bmcr_app.cortex.files.surfaces import read_flat_surface
from bmcr_app.cortex.settings import FlatmapSettings
from bmcr_app.io.bids.names import check_label
from bmcr_app.report.template_flatmap import write_flatmap_picture
from bmcr_app.spaces.routes import route
from bmcr_app.spaces.templates import Template, TemplateLibrary


@dataclass(frozen=True)
class SurfacePair:
    """A published mid-thickness surface in RAS mm, and its flat map. `mirror` makes the other hemisphere of it too."""

    midthickness: Path
    flat: Path
    hemi: str | None = None
    mirror: bool = True


@dataclass(frozen=True)
class LinkedFlatmap:
    """A flat map of a linked template. Without a `name`, its first."""

    space: str
    name: str | None = None


def _read_published(pair: SurfacePair, shift: Array) -> PublishedFlatmap:
    surface, stated = read_flat_surface(pair.midthickness, pair.flat)
    if stated and pair.hemi not in (None, stated):
        raise UsageError(
            f"{pair.midthickness} says that it is hemisphere {stated}, not {pair.hemi}. Give --hemi {stated}."
        )
    hemi = pair.hemi or stated
    if not hemi:
        raise UsageError(f"{pair.midthickness} does not say which hemisphere it is. Give --hemi L or --hemi R.")
    moved = surface.moved(surface.mesh.vertices + shift)
    return PublishedFlatmap({hemi: moved}, pair.midthickness.name, shift, mirror=pair.mirror)


def _transform_linked(
    linked: LinkedFlatmap, library: TemplateLibrary, template: Template, shift: Array
) -> PublishedFlatmap:
    hemispheres = store.hemispheres(library.get(linked.space), linked.name)
    transforms = route(library, linked.space, template.name)
    surfaces = {}
    for hemi, files in hemispheres.items():
        surface, _ = read_flat_surface(*files.surfaces)
        surfaces[hemi] = surface.moved(transforms.transform_points(surface.mesh.vertices) + shift)
    return PublishedFlatmap(surfaces, f"the surface carried from {linked.space}", shift)


def make_flatmaps(
    space: str,
    settings: FlatmapSettings,
    *,
    source: SurfacePair | LinkedFlatmap | None = None,
    shift_mm: Sequence[float] | None = (0.0, 0.0, 0.0),
    name: str | None = None,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> tuple[Template, FlatmapSummary]:
    """Store depth, a flatmap of each hemisphere and their picture in a template with cortex and white-matter masks.

    Parameters
    ----------
    space
        The template's name.
    settings
        The size of a stack, its layering, and the resolution at which depth is computed.
    source
        The flat map to follow. By default the cortex is flattened here.
    shift_mm
        Added to the source's surface. With None, a published one is moved by the shift that fits best.
    name
        Of a further flat map. A template's first has none.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.

    Returns
    -------
    The template, and each hemisphere's figures of quality.
    """
    if name is not None:
        check_label(name, "flat map's name")
    library = TemplateLibrary.of(templates_dir)
    template = library.get(space)
    given, shift = None, np.zeros(3) if shift_mm is None else np.array(shift_mm)
    if isinstance(source, SurfacePair):
        given = _read_published(source, shift)
        if shift_mm is None:
            given = with_best_shift(given, template, settings)
            feedback.say(f"Moving the surface by the shift that fits best: {in_words(given.shift)} mm")
    elif isinstance(source, LinkedFlatmap):
        given = _transform_linked(source, library, template, shift)
    summary = build_flatmaps(template, settings, given=given, name=name, progress=feedback.say)
    if summary.quality:
        write_flatmap_picture(template, name)
    feedback.warn_all(summary.notes)
    return template, summary
