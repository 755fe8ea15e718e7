"""StitchIt's stitched sections, whose sizes and numbers are those of the BakingTray recipe beside them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.importers.catalogue import Numbered, SourceCatalogue
from bmcr_app.importers.options import StatedGeometry
from bmcr_app.io.tiles.bakingtray import BakingTrayRecipe, recipe_for


def _in_words(sizes_um: Sequence[float]) -> str:
    return f"{' × '.join(f'{size:g}' for size in sizes_um)} µm"


def _agrees(
    geometry: StatedGeometry,
    flag: str,
    given: Sequence[float],
    own: Sequence[float],
    recipe: BakingTrayRecipe,
    notes: list[str],
) -> bool:
    """A flag that contradicts the recipe is refused, unless it is to overrule it."""
    if np.allclose(given, own, rtol=geometry.tolerance, atol=0):
        return True
    conflict = f"{flag} says {_in_words(given)}, but {recipe.path} says {_in_words(own)}"
    if not geometry.overrule_header:
        raise DataError(f"{conflict}. Leave the flag out, or give the right size together with --overrule-header.")
    notes.append(f"{conflict}. The recipe is overruled.")
    return False


def _numbered(recipe: BakingTrayRecipe, catalogues: Sequence[SourceCatalogue]) -> list[Numbered] | None:
    """None unless every file has StitchIt's own name."""
    numbers = [[number for path in one.files if (number := recipe.section_number(path))] for one in catalogues]
    if any(one.has_stacks or len(set(own)) < len(one.files) for one, own in zip(catalogues, numbers, strict=True)):
        return None
    return [one.numbered(own) for one, own in zip(catalogues, numbers, strict=True)]


def follow_recipe(
    geometry: StatedGeometry, catalogues: Sequence[SourceCatalogue], pattern: str | None, notes: list[str]
) -> tuple[StatedGeometry, list[Numbered] | None]:
    """The geometry with the recipe's sizes, if there is one, and each channel's sections by cut and optical plane.

    Those are None where the files' names or the user's flags say how the sections are numbered.
    """
    recipe = recipe_for(catalogues[0].files[0].parent)
    if recipe is None:
        return geometry, None
    if geometry.pixel_size_um:
        _agrees(geometry, "--pixel-size", geometry.pixel_size_um, recipe.pixel_um, recipe, notes)
    else:
        geometry = replace(geometry, pixel_size_um=recipe.pixel_um)
    sections = None if pattern else _numbered(recipe, catalogues)
    if sections is None:
        return geometry, None
    if geometry.spacing_um is None:
        return replace(geometry, spacing_um=recipe.spacing_um), sections
    one_a_cut = len({number % recipe.planes for own in sections for number in own}) == 1
    if one_a_cut and np.isclose(geometry.spacing_um, recipe.spacing_um * recipe.planes, rtol=geometry.tolerance):
        return geometry, None
    agrees = _agrees(geometry, "--spacing", [geometry.spacing_um], [recipe.spacing_um], recipe, notes)
    return geometry, sections if agrees or not one_a_cut else None
