"""Links between templates, and routes along them."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.io.files import read_json, sidecar_of, write_sidecar
from bmcr_app.spaces.itk import read_transform, write_transform
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.spaces.transforms import IDENTITY, TransformPair


def _link_paths(source: Template, target: Template) -> tuple[Path, Path]:
    """The image transform from source to target: in the target's folder, or else in the source's."""
    return (
        target.path("xfm.h5", **{"from": source.name, "mode": "image"}),
        source.path("xfm.h5", **{"from": source.name, "to": target.name, "mode": "image"}),
    )


def link_file(source: Template, target: Template) -> Path | None:
    """The stored transform that resamples images from `source` to `target`."""
    return next((path for path in _link_paths(source, target) if path.is_file() and path.stat().st_size), None)


def write_link(
    moving: Template, fixed: Template, pair: TransformPair, about: Mapping[str, Any], *, only: Template | None = None
) -> None:
    """Store both directions, each in the folder of its target; or both in `only`, leaving the other untouched."""
    digests = {template.name: template.description.get("ImageDigests", {}) for template in (moving, fixed)}
    for source, target, transform in ((moving, fixed, pair.moving_to_fixed), (fixed, moving, pair.fixed_to_moving)):
        usual, fallback = _link_paths(source, target)
        path = fallback if only is source else usual
        write_transform(path, transform)
        write_sidecar(path, {**about, "Reference": target.grid.to_json(), "ImageDigests": digests})


def _is_current(path: Path | None, *templates: Template) -> bool:
    """Whether a link exists and was fitted to the images that the templates hold now."""
    if path is None:
        return False
    fitted = read_json(sidecar_of(path)).get("ImageDigests", {}) if sidecar_of(path).is_file() else {}
    return all(
        template.description.get("ImageDigests", {}).get(contrast) == digest
        for template in templates
        for contrast, digest in fitted.get(template.name, {}).items()
    )


def are_linked(one: Template, other: Template) -> bool:
    return _is_current(link_file(one, other), one, other) and _is_current(link_file(other, one), one, other)


def reachable(library: TemplateLibrary, start: Template) -> dict[str, list[Template]]:
    """The shortest route from `start` to each template that has one, nearest first. Each begins with `start`."""
    templates = library.templates()
    routes, queue = {start.name: [start]}, deque([start])
    while queue:
        here = queue.popleft()
        for name, template in templates.items():
            if name not in routes and are_linked(here, template):
                routes[name] = [*routes[here.name], template]
                queue.append(template)
    return routes


def route_files(stops: Sequence[Template]) -> list[tuple[Path, Path]]:
    """For each leg of a route, the transform that resamples images along it and its inverse."""
    legs = []
    for source, target in pairwise(stops):
        there, back = link_file(source, target), link_file(target, source)
        if there is None or back is None:
            raise DataError(f"The link between {source.folder} and {target.folder} is incomplete. Link them again.")
        legs.append((there, back))
    return legs


def follow(legs: Sequence[tuple[Path, Path]]) -> TransformPair:
    """Chain stored transforms, so that an image is resampled only once."""
    pair = IDENTITY
    for there, back in legs:
        pair = pair.onward(TransformPair(read_transform(there), read_transform(back)))
    return pair


def route(library: TemplateLibrary, source: str, target: str) -> TransformPair:
    """The transforms between two named templates. `source` is the moving space."""
    start, end = library.get(source), library.get(target)
    stops = reachable(library, start).get(end.name)
    if stops is None:
        cause = "an image was replaced after they were linked" if link_file(start, end) else "they are not linked"
        raise UsageError(
            f"There is no route from {start.name} to {end.name}: {cause}. "
            f"Run `bmcr template link {start.name} {end.name}`."
        )
    return follow(route_files(stops))
