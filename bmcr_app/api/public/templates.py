"""A template: its images, its atlases and their regions."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bmcr_app.api.public.given import FLAT, FOLDERS, UNLESS_MOVED, as_result, check_space, notes_of, space_of
from bmcr_app.api.public.manners import PathLike, check_choice, path_or_none, public, warn
from bmcr_app.core.errors import UsageError
from bmcr_app.io.bids.names import IMPORTED, RESERVED
from bmcr_app.io.images import nifti
from bmcr_app.spaces.templates import HOW_TO_GET_ONE, MASKS, Template, TemplateLibrary


class TemplateSpace:
    """A template: the images and atlases of one common space.

    Get one from `get_template` or `StudyResults.template`. Wherever a function takes the name of a template, it takes
    this too, and then needs no `templates_dir`.

    Examples
    --------
    >>> template = bmcr_app.open_results("demo").template("Phantom")
    >>> template.atlases
    ['Areas']
    >>> template.atlas("Areas").shape == template.shape
    True
    """

    def __init__(self, template: Template, library: TemplateLibrary) -> None:
        self._template, self._library = template, library

    def __repr__(self) -> str:
        contrasts, atlases = (", ".join(names) or "none" for names in (self.contrasts, self.atlases))
        return f"<Template {self.name} in {self.folder}\n  contrasts: {contrasts}\n  atlases: {atlases}>"

    def __str__(self) -> str:
        return self.name

    @property
    def name(self) -> str:
        """As in `--output-spaces`."""
        return self._template.name

    @property
    def folder(self) -> Path:
        """Its `tpl-NAME` folder."""
        return self._template.folder

    @property
    def contrasts(self) -> list[str]:
        """The images that it has, such as `T2w` and `2PE`."""
        return list(self._template.images)

    @property
    def atlases(self) -> list[str]:
        """The names of its atlases."""
        return list(self._template.atlases)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of voxels along each axis."""
        return self._template.grid.shape

    @property
    def affine(self) -> NDArray[np.float64]:
        """The 4 × 4 matrix from voxel indices to RAS mm."""
        return self._template.grid.affine.copy()

    @property
    def midline(self) -> float:
        """The x, in mm, of the plane between the hemispheres."""
        return self._template.midline

    def _choose(self, what: str, wanted: str | None, names: Collection[str]) -> str:
        if wanted in names or (wanted is None and len(names) == 1):
            return wanted or next(iter(names))
        lacks = f"has no {what} {wanted!r}" if wanted or not names else f"has more than one {what}"
        raise UsageError(f"Template {self.name} {lacks}. Choose from: {', '.join(names) or 'none'}.")

    @public
    def image(self, contrast: str | None = None) -> nib.Nifti1Image:
        """One of the template's images.

        Parameters
        ----------
        contrast
            One of `contrasts`. By default the first, which defines the template's grid.

        Returns
        -------
        nibabel.Nifti1Image
            Its voxels are read when they are first asked for.

        Examples
        --------
        >>> bmcr_app.open_results("demo").template("Phantom").image("2PE").ndim
        3
        """
        images = self._template.images
        return nifti.open_image(images[self._choose("contrast", contrast or next(iter(images), None), images)])[0]

    @public
    def mask(self, kind: str = "brain") -> nib.Nifti1Image:
        """A mask that is 1 inside and 0 outside.

        Parameters
        ----------
        kind
            `brain`, `cortex` or `WM`.

        Returns
        -------
        nibabel.Nifti1Image

        Examples
        --------
        >>> int(bmcr_app.open_results("demo").template("Phantom").mask("cortex").get_fdata().max())
        1
        """
        paths = {name: path for name in MASKS if (path := self._template.mask_path(name))}
        mask = nifti.read_mask(paths[self._choose("mask", kind, paths)])
        return as_result(mask.with_data(mask.data.view(np.uint8)), labels=True, space=self.name)

    @public
    def atlas(self, name: str | None = None, *, hemi: str | None = None) -> nib.Nifti1Image:
        """The region ids of an atlas, with 0 outside all regions.

        Parameters
        ----------
        name
            One of `atlases`. It can be left out if there is only one.
        hemi
            `L` or `R` gives the atlas as a flatmap stack of that hemisphere, with borders smoothed by a vote of
            neighbouring voxels.

        Returns
        -------
        nibabel.Nifti1Image
            Whole numbers, which `numpy.asarray(image.dataobj)` gives as they are.

        Examples
        --------
        >>> template = bmcr_app.open_results("demo").template("Phantom")
        >>> ids = np.unique(template.atlas("Areas").dataobj)
        >>> set(ids[ids > 0]) <= set(template.regions("Areas")["index"])
        True
        """
        name = self._choose("atlas", name, self.atlases)
        check_choice(hemi, "hemi", (None, "L", "R"))
        if hemi is None:
            return as_result(self._template.atlas(name).labels, labels=True, space=self.name)
        from bmcr_app.cortex.files.store import load_atlas_stack  # slow to import

        stack = as_result(load_atlas_stack(self._template, name, hemi), labels=True, space=FLAT)
        stack.extra["hemi"] = hemi
        return stack

    @public
    def regions(self, atlas: str | None = None) -> pd.DataFrame:
        """The names of an atlas's regions.

        Parameters
        ----------
        atlas
            One of `atlases`. It can be left out if there is only one.

        Returns
        -------
        pandas.DataFrame
            A row for each region: `index` (its id in the atlas), `name`, `acronym` and `color` (as `#rrggbb`).

        Examples
        --------
        >>> list(bmcr_app.open_results("demo").template("Phantom").regions("Areas").columns)
        ['index', 'name', 'acronym', 'color']
        """
        name = self._choose("atlas", atlas, self.atlases)
        table = self._template.label_table(name)
        ids = list(table.names) or [one for one in np.unique(self._template.atlas(name).labels.data).tolist() if one]
        columns = {
            "name": [table.names.get(index, str(index)) for index in ids],
            "acronym": list(map(table.abbreviations.get, ids)),
            "color": list(map(table.colours.get, ids)),
        }
        return pd.DataFrame({"index": ids} | {key: pd.Series(cells, dtype=str) for key, cells in columns.items()})


def library_for(templates_dir: PathLike | None, *spaces: object, data: object = None) -> TemplateLibrary:
    """The folders of those `spaces` that are templates already, the named one, those of `data`'s study, the usual."""
    known = [space for space in spaces if isinstance(space, TemplateSpace)]
    usual = TemplateLibrary.of(path_or_none(templates_dir, "templates_dir"))
    roots = [root for space in known for root in space._library.roots]
    named, of_study = usual.roots[: templates_dir is not None], map(Path, notes_of(data).get(FOLDERS, ()))
    library = TemplateLibrary(tuple(dict.fromkeys([*roots, *named, *of_study, *usual.roots])))
    for space in known:
        if (other := library.get(space.name).folder) != space.folder:
            raise UsageError(f"{space.folder} and {other} are two templates of one name. Open both from one study.")
    return library


def template_for(
    data: object, name: str, space: object, templates_dir: PathLike | None, *, is_flat: bool = False
) -> tuple[TemplateLibrary, Template]:
    """The template in which `data` is to lie: the named one, the one that it is known to lie in, or the only one."""
    library = library_for(templates_dir, space, data=data)
    own = notes_of(data).get("template") if is_flat else space_of(data)
    if own in RESERVED and own != IMPORTED:
        raise UsageError(f"`{name}` lies in the space {own}, and not in a template. Take it to one. {UNLESS_MOVED}")
    if not (wanted := space or (own != IMPORTED and own)):
        if len(names := list(library.templates())) != 1:
            fix = f"Choose from: {', '.join(names)}." if names else HOW_TO_GET_ONE
            raise UsageError(f"{'There are several templates' if names else 'No template was found'}. {fix}")
        wanted = names[0]
    try:
        template = library.get(str(wanted))
    except UsageError as error:
        raise UsageError(f"{error} A study's own templates come from open_results(out).template(name).") from None
    if not is_flat:
        check_space(data, template.name, name)
    elif own and own != template.name:
        warn(f"`{name}` lies on the flatmap of {own}, but is taken to lie on that of {template.name}.")
    return library, template


@public
def get_template(name: str | None = None, templates_dir: PathLike | None = None) -> TemplateSpace:
    """Open a template that is installed. Nothing is downloaded: `bmcr template fetch` does that.

    Parameters
    ----------
    name
        Such as `MBMv3`. It can be left out if there is only one.
    templates_dir
        A folder of `tpl-*` folders, which is searched before `$TEMPLATEFLOW_HOME`. For the templates of a study,
        `StudyResults.template` knows the folders.

    Returns
    -------
    TemplateSpace

    Examples
    --------
    >>> template = bmcr_app.get_template("Phantom", "demo/sourcedata/raw/derivatives/templateflow")
    >>> template.name, template.atlases
    ('Phantom', ['Areas'])
    """
    library, template = template_for(None, "name", name, templates_dir)
    return TemplateSpace(template, library)
