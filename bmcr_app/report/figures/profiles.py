"""Depth profiles, from tables or from stacks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.cortex.profiles import depth_profiles
from bmcr_app.cortex.settings import PatchSettings
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.images import nifti
from bmcr_app.report.figures.drawing import AtlasOptions, Drawing, label_of, shared_label, titles_of
from bmcr_app.report.figures.matrices import chosen
from bmcr_app.report.figures.stacks import StackReader
from bmcr_app.report.paper import Style
from bmcr_app.report.profiles import DEPTH, RegionProfile, by_strength, of_regions, profile_panels, read_profiles

_STRONGEST = 8


def _profiles_in(path: Path, title: str, reader: StackReader, measure: str) -> Iterator[RegionProfile]:
    if nifti.is_volume_file(path):
        stack = reader.read(path)
        if stack.holds_areas or stack.values.grid.shape[2] == 1:
            raise UsageError(f"{path} holds no values by depth. Draw it with `bmcr figure flatmap`.")
        if stack.backdrop.atlas is None:
            raise UsageError(f"Profiles of {path} need an atlas. Give one of its template's as --atlas.")
        found = depth_profiles({"": stack.values}, stack.backdrop.atlas, stack.backdrop.flatmap, stack.coverage)
        for area, values in zip(found.areas.tolist(), found.means[""], strict=True):
            yield RegionProfile(
                stack.backdrop.names.get(area, str(area)), title or found.hemi, found.depth_from_pia, values
            )
    else:
        yield from read_profiles(path, measure, title)


def draw_profiles(
    paths: Sequence[Path],
    anatomy: AtlasOptions,
    style: Style,
    *,
    hemi: str | None,
    measure: str,
    regions: Sequence[str],
) -> Drawing:
    stacks = list(filter(nifti.is_volume_file, paths))
    if not (label := style.label or (shared_label(stacks) if stacks else measure)):
        kinds = " and ".join(dict.fromkeys(map(label_of, stacks)))
        raise UsageError(f"The stacks hold {kinds}, which cannot share an axis. Draw them apart, or give --label.")
    reader = StackReader(anatomy, hemi)
    titled = zip(paths, titles_of(paths), strict=True)
    profiles = [one for path, title in titled for one in _profiles_in(path, title, reader, measure.casefold())]
    of_axons = all(parse_name(path.name)[0].get("desc", "").startswith("tracer") for path in paths)
    if not (names := list(by_strength(profiles, PatchSettings.passing_depth * of_axons))):
        raise DataError(f"{paths[0]} holds no profile.")
    names = [names[place] for place in chosen(names, regions, "--region")] if regions else names[:_STRONGEST]
    shown = of_regions(profiles, names)
    figure = profile_panels(shown, style.labelled(label))
    rows = [(one.region, one.line, *point) for one in shown for point in zip(one.depths, one.values, strict=True)]
    return Drawing(figure, ("region", "line", DEPTH, "value"), rows, "Means by region and depth, from 0 at the pia.")
