"""One subject's results."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import pandas as pd

from bmcr_app.api.public.frames import read_result_table
from bmcr_app.api.public.given import (
    FLAT,
    FOLDERS,
    GivenImage,
    GivenPoints,
    ImageLike,
    PointsLike,
    check_space,
    check_subject,
    is_image,
    notes_of,
    origin_of,
    space_of,
    with_notes,
)
from bmcr_app.api.public.manners import T, public, warn
from bmcr_app.api.public.moving import move_image, move_points
from bmcr_app.api.public.result_files import (
    IMAGE,
    OWN_SPACES,
    STORE,
    TABLE,
    Candidates,
    ResultFile,
    as_listing,
    distinct,
)
from bmcr_app.api.public.sections import SectionArray, open_sections
from bmcr_app.api.public.subject_files import WITH_TRACER_COLUMN, SubjectFiles, kinds_of
from bmcr_app.api.public.subject_routes import SubjectRoutes
from bmcr_app.api.public.templates import TemplateSpace
from bmcr_app.core.errors import NoMatchError, UsageError
from bmcr_app.io.bids.names import RESERVED
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.bids.processed import sidecar_keys
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import MAX_VALUES
from bmcr_app.io.plots.plotted import tracer_label
from bmcr_app.spaces.of_run import find_library

REGIONS = {
    "tracer": Output.TRACER_REGIONS,
    "labelled": Output.LABELLED_COUNTS,
    "retrograde": Output.RETROGRADE_REGIONS,
    "volumes": Output.REGION_VOLUMES,
    "streamline": Output.STREAMLINE_REGIONS,
}
_PROFILES = {"tracer": Output.TRACER_PROFILES, "labelled": Output.LABELLED_PROFILES}
_CELLS = {"injection": Output.INJECTION_CELLS, "labelled": Output.LABELLED_CELLS, "retrograde": Output.RETROGRADE_CELLS}


def read_frame_of(file: ResultFile, tracer: str | None = None) -> pd.DataFrame:
    """With notes of where it comes from, by which later calls know the space of its points."""
    frame = read_result_table(file.path, ("tracer",) if file.output is Output.TRACER_QUALITY else ())
    if tracer and file.output in WITH_TRACER_COLUMN and "tracer" in frame:
        is_wanted = frame["tracer"].map(tracer_label, na_action="ignore") == tracer_label(str(tracer))
        frame = frame[is_wanted].reset_index(drop=True)
    frame.attrs = {**notes_of(file.path), "kind": file.kind, "path": str(file.path)}
    return frame


class SubjectResults:
    """One subject's maps, tables, sections and transforms.

    Get one from `StudyResults.subject`. Printing it lists what it has. Where several files fit a call, such as those of
    two tracers, the call raises an error that names the keyword to give. Reading warns if the last run did not finish,
    if the file is left from an earlier run, if corrections are not applied yet, if the subject was rejected in its
    review, or if the registration behind the file was doubtful.

    Examples
    --------
    >>> subject = bmcr_app.open_results("demo").subject("02")
    >>> subject.own_space
    '2PE'
    >>> "density" in subject.images and "Phantom" in subject.spaces
    True
    """

    def __init__(self, files: SubjectFiles, templates_dir: Path | None) -> None:
        self._files, self._templates_dir = files, templates_dir

    def _noted(self, result: T) -> T:
        roots = find_library(self._files.root, self._templates_dir).roots
        return with_notes(result, {FOLDERS: list(map(str, roots))})

    def __repr__(self) -> str:
        files = self._files.all()
        several = {f"{word}s": files.values(key) for word, key in (("session", "ses"), ("sample", "sample"))}
        lists = {word: names for word, names in several.items() if len(names) > 1}
        lists |= {"spaces": self.spaces, "atlases": self.atlases, "tracers": self.tracers}
        lists |= {"images": self.images, "tables": self.tables}
        lines = [
            textwrap.fill(f"{word}: {', '.join(names)}", 110, initial_indent="  ", subsequent_indent="    ")
            for word, names in lists.items()
            if names
        ]
        if count := len(self.warnings):
            lines.append(f"  warnings: {count}, in .warnings")
        return "\n".join([f"<Results of {self._files.name} in {self._files.root}", *lines]) + ">"

    @property
    def label(self) -> str:
        """Without `sub-`."""
        return self._files.label

    @property
    def own_space(self) -> str | None:
        """The first that it has of `2PE`, `BF` (mounted sections), `imported`, `T2w`, `dwi` and `bold`."""
        spaces = self.spaces
        return next((space for own in OWN_SPACES.values() for space in own if space in spaces), None)

    @property
    def spaces(self) -> list[str]:
        """Its own spaces, and the templates in which it has results."""
        return sorted(self._files.all().values("space"), key=lambda space: space not in RESERVED)

    @property
    def atlases(self) -> list[str]:
        """The atlases for which it has results."""
        return self._files.all().values("atlas")

    @property
    def tracers(self) -> list[str]:
        """The names of its tracers and channels of cells. A tracer without a name is not listed."""
        return self._files.tracers()

    @property
    def images(self) -> list[str]:
        """The kinds that `image` takes."""
        return distinct(one.kind for one in self._files.all().files if one.form == IMAGE)

    @property
    def tables(self) -> list[str]:
        """The kinds that `table` takes."""
        return distinct(one.kind for one in self._files.all().files if one.form == TABLE)

    @property
    def files(self) -> pd.DataFrame:
        """A row for each file: its kind, the keywords that choose it, and its path."""
        return as_listing(self._files.all().files)

    @property
    def warnings(self) -> list[str]:
        """The warnings of its last finished run, as in its report. For outputs of 0.1.0, see only the report."""
        return self._files.state.warnings

    @property
    def report(self) -> Path:
        """The path of its report."""
        return self._files.state.report

    @public
    def image(
        self,
        kind: str = "density",
        space: str | TemplateSpace | None = None,
        *,
        tracer: str | None = None,
        **entities: str | int | None,
    ) -> nib.Nifti1Image:
        """A map or another volume.

        Where `coverage` is 0 the other maps hold 0, which means that nothing was imaged there.

        Parameters
        ----------
        kind
            One of `images`. `density` is the tracer-positive fraction of each voxel, `intensity` the normalised
            brightness of tracer, `axon_length` mm of axon per mm² of section, `coverage` the imaged fraction,
            `background` the autofluorescence, and `injection` the mask of the sites. `metadata` gives any file's units.
        space
            One of `spaces`. By default the one in which the data were acquired: `2PE` for a tracer, `dwi` for `fa`.
            Flatmap stacks, such as `tracer_density_flatmap`, lie in a template, and need `hemi="L"` or `hemi="R"`.
        tracer
            One of `tracers`, if there are several.
        **entities
            Any other column of `files`, such as `session`, `sample`, `atlas`, `hemi` or `task`.

        Returns
        -------
        nibabel.Nifti1Image
            The file as it was written, with an affine to RAS mm. Its voxels are read when they are first asked for.

        References
        ----------
        Skibbe et al. (2023), PLoS Biology 21: e3002158.

        Examples
        --------
        >>> subject = bmcr_app.open_results("demo").subject("02")
        >>> density = subject.image("density", space="Phantom").get_fdata()
        >>> bool(0 < density.max() <= 1.001)
        True
        """
        file = self._files.find(kind, IMAGE, space, tracer, entities)
        return self._noted(nifti.open_image(file.path, most_voxels=MAX_VALUES)[0])

    @public
    def table(
        self,
        kind: str,
        space: str | TemplateSpace | None = None,
        *,
        tracer: str | None = None,
        **entities: str | int | None,
    ) -> pd.DataFrame:
        """Any of the subject's tables.

        Parameters
        ----------
        kind
            One of `tables`, such as `injection_sites`, `tracer_quality` or `tracer_patches`.
        space
            By default the subject's own space. For a table that exists only in templates, the output space of the run.
        tracer, **entities
            As for `image`.

        Returns
        -------
        pandas.DataFrame
            The file's rows and columns, with `n/a` as NaN. `attrs` holds its `space` and its `path`.

        Examples
        --------
        >>> sites = bmcr_app.open_results("demo").subject("02").table("injection_sites", space="Phantom")
        >>> list(sites.columns)
        ['x', 'y', 'z', 'volume_mm3', 'cells']
        """
        return self._noted(read_frame_of(self._files.find(kind, TABLE, space, tracer, entities), tracer))

    def _first_kind(
        self, kinds: Mapping[str, Output], what: str, kind: str | None, tracer: str | None, space: Any, entities: Any
    ) -> pd.DataFrame:
        files = self._files.tables_among(kinds, what, kind, tracer)
        first = kinds[kinds_of(files, kinds)[0]]
        files = self._files.narrowed(files.preferring(lambda one: one.output is first), space, entities)
        return read_frame_of(self._files.chosen(files), tracer)

    @public
    def regions(
        self,
        atlas: str | None = None,
        space: str | TemplateSpace | None = None,
        *,
        tracer: str | None = None,
        kind: str | None = None,
        **entities: str | int | None,
    ) -> pd.DataFrame:
        """The region table: a row for each region and hemisphere.

        Parameters
        ----------
        atlas
            One of `atlases`. It can be left out if there is only one.
        space
            The template that the atlas belongs to. If several have it, by default the output space of the run.
        tracer
            One of `tracers`, if there are several. Without it, a retrograde table has the rows of all its tracers.
        kind
            `tracer` (anterograde), `labelled` (a channel of cells), `retrograde`, `volumes` (a brain without a tracer)
            or `streamline`. By default the first of these that the subject has.
        **entities
            As for `image`.

        Returns
        -------
        pandas.DataFrame
            `index`, `name`, `hemisphere` and the measures, such as `density`, `strength` and `volume_mm3`. A region
            that was not imaged has NaN. Write `table["index"]`, since `table.index` is pandas's own.

        References
        ----------
        Skibbe et al. (2023), PLoS Biology 21: e3002158.

        Examples
        --------
        >>> table = bmcr_app.open_results("demo").subject("02").regions(atlas="Areas")
        >>> targets = table.nlargest(3, "strength")[["name", "hemisphere", "strength"]]
        >>> sorted(set(table["hemisphere"]))
        ['L', 'R']
        """
        return self._first_kind(REGIONS, "region table", kind, tracer, space, {"atlas": atlas, **entities})

    @public
    def profiles(
        self,
        atlas: str | None = None,
        space: str | TemplateSpace | None = None,
        *,
        tracer: str | None = None,
        kind: str | None = None,
        **entities: str | int | None,
    ) -> pd.DataFrame:
        """Laminar profiles: a row for each cortical area, hemisphere and depth. The template must have flatmaps.

        Parameters
        ----------
        atlas, space, tracer, **entities
            As for `regions`.
        kind
            `tracer` or `labelled` (a channel of cells). By default the first of these that the subject has.

        Returns
        -------
        pandas.DataFrame
            `index`, `name`, `hemisphere`, `depth_from_pia_normalised` (0 at the pia, 1 at the white matter) and the
            measures, such as `density` and `coverage`.

        References
        ----------
        Jones et al. (2000), Human Brain Mapping 11: 12–32.

        Examples
        --------
        >>> profiles = bmcr_app.open_results("demo").subject("02").profiles(atlas="Areas")
        >>> by_depth = profiles.groupby("depth_from_pia_normalised")["density"].mean()
        >>> bool(0 < by_depth.index.min() < by_depth.index.max() < 1)
        True
        """
        what = "table of laminar profiles"
        return self._first_kind(_PROFILES, what, kind, tracer, space, {"atlas": atlas, **entities})

    @public
    def cells(
        self,
        space: str | TemplateSpace | None = None,
        *,
        tracer: str | None = None,
        kind: str | None = None,
        **entities: str | int | None,
    ) -> pd.DataFrame:
        """Cell bodies: a row for each.

        Parameters
        ----------
        space
            One of `spaces`. By default the subject's own.
        tracer
            One of `tracers`, if there are several. Without it, a retrograde table has the cells of all its tracers.
        kind
            `injection` (the infected cells of a site), `labelled` (a channel of cells) or `retrograde`. It can be left
            out if the subject has only one of these.
        **entities
            As for `image`.

        Returns
        -------
        pandas.DataFrame
            `x`, `y` and `z` in RAS mm, and what else is known of each cell, such as its `section` and `score`.

        Examples
        --------
        >>> cells = bmcr_app.open_results("demo").subject("02").cells(space="Phantom")
        >>> list(cells.columns[:3]), cells.attrs["space"]
        (['x', 'y', 'z'], 'Phantom')
        """
        files = self._files.tables_among(_CELLS, "table of cells", kind, tracer)
        for keyword, wanted in entities.items():
            files = files.where(keyword, wanted)
        if len(kinds := kinds_of(files, _CELLS)) > 1:
            choices = ", ".join(f"kind={name!r}" for name in kinds)
            raise UsageError(f"{self._files.name} has more than one kind of cells. Choose from: {choices}.")
        return self._noted(read_frame_of(self._files.chosen(self._files.narrowed(files, space, {})), tracer))

    @public
    def sections(
        self,
        channel: str | None = None,
        space: str | TemplateSpace | None = None,
        *,
        tracer: str | None = None,
        level: int = 0,
        **entities: str | int | None,
    ) -> SectionArray:
        """The stitched or aligned sections at full resolution, as an array that is read piece by piece.

        These are the stored grey values, before any bleed-through between channels is subtracted.

        Parameters
        ----------
        channel
            `background`, `tracer`, `injection`, `cells` or a channel's name; or `mask`, which is 1 on tracer. By
            default all channels. A stain of mounted sections, such as `nissl`, gives all the colours of that stain.
        space
            By default the subject's own. In a template the sections are coronal, and were interpolated.
        tracer
            One of `tracers`, if several have such a channel. Without `channel`, it gives that tracer's own.
        level
            0 is the full resolution, and each further level has pixels twice as wide. Coarser levels of the mask take
            the maximum, so count its pixels only at level 0.
        **entities
            As for `image`.

        Returns
        -------
        SectionArray
            Indexed (channel, section, row, column), or (section, row, column) for one channel, with its `affine`.

        Examples
        --------
        >>> subject = bmcr_app.open_results("demo").subject("02")
        >>> subject.sections().channels
        ['background', 'tracer', 'injection']
        >>> tracer = subject.sections("tracer")
        >>> tracer[len(tracer) // 2].ndim
        2
        """
        files = self._files.all()
        if not (stores := [one for one in files.files if one.form == STORE]):
            raise NoMatchError(f"{self._files.name} has no sections. Its images are: {', '.join(self.images)}.")
        files = Candidates(stores, files.owner, "sections")
        if stained := [one for one in stores if one.is_called(f"{channel}_sections")]:
            files, channel = files.keeping(stained), None
        files = files.preferring(lambda one: one.output is Output.STITCHED_SECTIONS)
        file = self._files.chosen(self._files.narrowed(self._files.of_tracer(files, tracer), space, entities))
        name = None if "stain" in file.entities else tracer  # the stain of a whole series names no channel
        return open_sections(file.path, channel, name, level, origin_of(file.path), self._files.name)

    @public
    def path(
        self,
        kind: str,
        space: str | TemplateSpace | None = None,
        *,
        tracer: str | None = None,
        **entities: str | int | None,
    ) -> Path:
        """Where a result lies, for another program.

        Parameters
        ----------
        kind
            Any kind in `files`.
        space, tracer, **entities
            As for `image`.

        Returns
        -------
        pathlib.Path

        Examples
        --------
        >>> bmcr_app.open_results("demo").subject("02").path("density", space="Phantom").name
        'sub-02_sample-brain_space-Phantom_desc-tracer_density.nii.gz'
        """
        return self._files.find(kind, None, space, tracer, entities).path

    @public
    def metadata(
        self,
        kind: str,
        space: str | TemplateSpace | None = None,
        *,
        tracer: str | None = None,
        **entities: str | int | None,
    ) -> dict[str, Any]:
        """A result's sidecar: its description, units, sources and settings.

        Parameters
        ----------
        kind, space, tracer, **entities
            As for `path`.

        Returns
        -------
        dict

        Examples
        --------
        >>> "Description" in bmcr_app.open_results("demo").subject("02").metadata("density")
        True
        """
        return sidecar_keys(self._files.find(kind, None, space, tracer, entities).path)

    def _only_template(self, source: str) -> str:
        if source not in RESERVED:
            raise UsageError(f"The points lie in {source}. Give the `space` to take them to: {', '.join(self.spaces)}.")
        own = (one for one in self._files.transforms().files if one.entities.get("from") == source)
        templates = [name for name in distinct(one.entities.get("to") for one in own) if name not in RESERVED]
        if len(usual := [name for name in templates if name in self._files.state.output_spaces] or templates) != 1:
            raise UsageError(f"Give the `space` to take them to. Choose from: {', '.join(templates) or 'none'}.")
        return usual[0]

    def _files_for(self, data: Any, ends: tuple[str, str], entities: dict[str, Any]) -> SubjectFiles:
        """Those of the one brain whose own space is meant. Another sample's transform would fit the points as well."""
        check_subject(data, self.label, "points")
        notes = notes_of(data) if ends[0] in RESERVED else {}
        files = self._files.within(**{key: entities.pop(key, None) or notes.get(key) for key in ("session", "sample")})
        everything = files.all()
        own = [one for one in everything.files if one.path.parent.name == "micr" and one.space in RESERVED]
        brains = {(one.entities.get("ses"), one.entities.get("sample")) for one in own if one.space in ends}
        if not set(ends) & set(OWN_SPACES["micr"]) or not brains:
            return files
        if len(brains) > 1:
            choices = "; ".join(f"session={ses!r}, sample={sample!r}" for ses, sample in sorted(brains, key=str))
            raise UsageError(f"{files.name} has more than one brain. Choose from: {choices}.")
        ((session, sample),) = brains
        return files.within(session=session, sample=sample)

    @public
    def to_space(
        self,
        points: PointsLike | ImageLike,
        space: str | TemplateSpace | None = None,
        *,
        source: str | TemplateSpace | None = None,
        labels: bool | None = None,
        **entities: str | int | None,
    ) -> Any:
        """Take points, or an image, from one of the subject's spaces to another, by the transforms of its run.

        Parameters
        ----------
        points : array of shape (n, 3) or (3,), table with the columns x, y and z, or image
            Coordinates are RAS mm. A row with NaN stays NaN.
        space
            Where they are to go: one of the subject's own spaces, a template that it is registered to, or one that is
            linked to that. By default the output space of the run.
        source
            Where they lie. By default `own_space`, or the space of a table or image that came from these results.
        labels
            For an image, as in `apply_transform`.
        **entities
            `session`, `sample`, `task` or another part of the transform's name, if there are several.

        Returns
        -------
        array, pandas.DataFrame or nibabel.Nifti1Image
            As was given. A table keeps its other columns.

        Examples
        --------
        >>> subject = bmcr_app.open_results("demo").subject("02")
        >>> moved = subject.to_space(subject.cells(), "Phantom")
        >>> bool(np.allclose(moved[["x", "y", "z"]], subject.cells("Phantom")[["x", "y", "z"]], atol=0.001))
        True
        >>> subject.to_space([0, 0, 0], "2PE", source="Phantom").shape
        (3,)
        """
        start = str(source or space_of(points) or self.own_space).removeprefix("tpl-")
        check_space(points, start, "points")
        end = str(space or self._only_template(start)).removeprefix("tpl-")
        if FLAT in (start, end):
            raise UsageError("For a flatmap, use to_flatmap or from_flatmap, with points or an image in a template.")
        if start == end and not (source or space_of(points)):
            warn(f"`points` is taken to lie in {start} already, and is not moved. If it lies elsewhere, give `source`.")
        files = self._files_for(points, (start, end), entities)
        tracer: Any = entities.pop("tracer", None)

        def pick(candidates: Candidates) -> ResultFile:
            candidates = files.of_tracer(candidates, tracer)
            for keyword, wanted in entities.items():
                candidates = candidates.where(keyword, wanted)
            return files.chosen(candidates)

        library = find_library(files.root, self._templates_dir)
        route = SubjectRoutes(files.transforms(), library, pick).find(start, end)
        notes = {"subject": self.label, "session": files.scope.get("ses"), "sample": files.scope.get("sample")}
        if is_image(points):
            image, forward = GivenImage.of(points, "points", components=True), route.pair.moving_to_fixed
            moved = move_image(
                image, route.end or image.volume.grid, forward, labels=labels, directions=None, space=end
            )
        else:
            moved = move_points(GivenPoints.of(points, "points"), route.pair.fixed_to_moving, route.start, end)
        return self._noted(with_notes(moved, notes))
