"""The regions at a caller's points, or in the clusters of a map."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bmcr_app.api.public.given import GivenImage, GivenPoints, ImageLike, PointsLike, is_image
from bmcr_app.api.public.manners import WARNING, PathLike, as_number, as_path, as_words, is_path, public
from bmcr_app.api.public.templates import TemplateSpace, template_for
from bmcr_app.api.whereami import NamedPlaces, RegionFinder, number_points, point_axes
from bmcr_app.core.errors import DataError, UsageError

_TEXT = ("label", "space", "atlas", "name", "abbreviation", "acronym", "hemisphere")


def _name_points(finder: RegionFinder, given: object, stereotaxic: bool) -> NamedPlaces:
    if is_path(given):
        return finder.name_points(as_path(given, "points"), stereotaxic=stereotaxic)
    points = GivenPoints.of(given, "points", point_axes(stereotaxic))
    if not points.known.all():
        raise DataError(f"Point {np.argmin(points.known) + 1} has no coordinates. Drop the rows that hold NaN.")
    headings = (str(heading).casefold() for heading in ([] if points.frame is None else points.frame.columns))
    columns = {heading: points.text(heading) or [] for heading in headings}
    labels = [{}] if points.is_single else number_points(len(points.values), columns, points.source)
    return finder.name_labelled_points(points.values, labels, stereotaxic=stereotaxic)


@public
def whereami(
    points: PointsLike | ImageLike,
    space: str | TemplateSpace | None = None,
    *,
    atlas: str | Iterable[str] | None = None,
    radius_um: float = 1000,
    stereotaxic: bool = False,
    threshold: float = 0,
    min_volume_mm3: float = 0,
    templates_dir: PathLike | None = None,
) -> pd.DataFrame:
    """Name the regions at and near points, in every atlas of a template and of those linked to it.

    This is `bmcr whereami`. **A point has several rows**: one for each atlas, and one for each region nearby. To count
    cells by region, give one `atlas` and `radius_um=0`, and keep the rows of one `space`.

    Parameters
    ----------
    points : array of shape (n, 3) or (3,), table of x, y and z, image, or path
        Up to 20,000 points in the template's RAS mm. Of a mask or a map, each connected cluster is named.
    space
        The template. By default the one that `points` are known to lie in, or the only one that is installed.
    atlas
        Only this atlas, or these.
    radius_um
        Regions this near are listed too: 0, or 10 to 5,000 µm.
    stereotaxic
        The points are `ml`, `ap` and `dv`, in mm from the template's stereotaxic zero.
    threshold, min_volume_mm3
        For a map: take the values above `threshold` or below minus it, and drop smaller clusters.
    templates_dir
        A folder of `tpl-*` folders, in which the name in `space` is looked up first.

    Returns
    -------
    pandas.DataFrame
        `space`, `x`, `y`, `z`, `atlas`, `index`, `name`, `acronym`, `hemisphere` and `distance`, which is in mm and 0
        inside the region. Several points are numbered in `point`, from 1, and one without any region has a row of NaN.
        Clusters have `cluster`, `volume_mm3`, `peak` and each region's `share`.

    Examples
    --------
    >>> results = bmcr_app.open_results("demo")
    >>> sites = results.subject("02").table("injection_sites", space="Phantom")
    >>> found = bmcr_app.whereami(sites, results.template("Phantom"), radius_um=0)
    >>> found.loc[0, ["point", "atlas"]].tolist() == [1, "Areas"]
    True
    """
    threshold, least_mm3 = as_number(threshold, "threshold"), as_number(min_volume_mm3, "min_volume_mm3")
    if stereotaxic if is_image(points) else threshold or least_mm3:
        raise UsageError("`threshold` and `min_volume_mm3` go with an image, and `stereotaxic` with points.")
    library, template = template_for(None if stereotaxic else points, "points", space, templates_dir)
    finder = RegionFinder(library, template, as_number(radius_um, "radius_um"), as_words(atlas) or (), WARNING)
    if is_image(points):
        image = GivenImage.of(points, "points")
        named = finder.name_clusters(image.volume, image.source, threshold=threshold, min_volume_mm3=least_mm3)
    else:
        named = _name_points(finder, points, stereotaxic)
    frame = pd.DataFrame(named.rows(), columns=named.header)
    for name in frame:
        cells = frame[name]
        frame[name] = cells.astype(str).mask(cells.isna() | (cells == "")) if name in _TEXT else pd.to_numeric(cells)
    return frame
