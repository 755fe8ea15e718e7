"""An output folder: its subjects, its templates and the tables of the group level."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path

import nibabel as nib
import pandas as pd

from bmcr_app.api.public.manners import PathLike, as_path, path_or_none, public, warn
from bmcr_app.api.public.result_files import IMAGE, TABLE, Candidates, ResultFile, as_listing, group_files
from bmcr_app.api.public.run_state import RunState
from bmcr_app.api.public.subject import REGIONS, SubjectResults, read_frame_of
from bmcr_app.api.public.subject_files import SubjectFiles
from bmcr_app.api.public.templates import TemplateSpace
from bmcr_app.core.errors import MissingInputError, NoMatchError, UsageError
from bmcr_app.core.wording import listed
from bmcr_app.io.bids.processed import processed_subjects
from bmcr_app.io.files import read_json
from bmcr_app.io.images import nifti
from bmcr_app.spaces.of_run import find_library, latest_spaces
from bmcr_app.spaces.templates import TemplateLibrary


class StudyResults:
    """The results in an output folder.

    Get one from `open_results` or `run`. `results["01"]` is short for `results.subject("01")`, and completes with the
    Tab key in Jupyter. A loop over it gives each subject.

    Examples
    --------
    >>> results = bmcr_app.open_results("demo")
    >>> "02" in [subject.label for subject in results]
    True
    """

    def __init__(self, root: Path, templates_dir: Path | None) -> None:
        self._root, self._templates_dir = root, templates_dir

    def __repr__(self) -> str:
        kinds = sorted({one.kind for one in group_files(self._root) if one.form == TABLE})
        lists = {"subjects": listed(self.subjects), "templates": ", ".join(self.templates)}
        lists["group tables"] = ", ".join(kinds)
        if count := len(self.warnings):
            lists["warnings"] = f"{count}, in .warnings"
        lines = (f"  {word}: {names or 'none'}" for word, names in lists.items())
        return "\n".join([f"<Results in {self._root}", *lines]) + ">"

    def __iter__(self) -> Iterator[SubjectResults]:
        return map(self.subject, self.subjects)

    def __len__(self) -> int:
        return len(self.subjects)

    def __contains__(self, label: object) -> bool:
        return str(label).removeprefix("sub-") in self.subjects

    def __getitem__(self, label: str) -> SubjectResults:
        return self.subject(label)

    def _ipython_key_completions_(self) -> list[str]:
        return self.subjects

    @property
    def _library(self) -> TemplateLibrary:
        return find_library(self._root, self._templates_dir)

    @property
    def folder(self) -> Path:
        """The output folder."""
        return self._root

    @property
    def subjects(self) -> list[str]:
        """The labels of the subjects, without `sub-`."""
        return processed_subjects(self._root)

    @property
    def templates(self) -> list[str]:
        """The names that `template` takes."""
        return list(self._library.templates())

    @property
    def group_files(self) -> pd.DataFrame:
        """A row for each table and image of the group level: its kind, the keywords that choose it, and its path."""
        return as_listing(group_files(self._root))

    @property
    def warnings(self) -> list[str]:
        """The warnings in the reports of all subjects and of the group."""
        names = [*(f"sub-{label}" for label in self.subjects), "group"]
        return [f"{name}: {text}" for name in names for text in RunState(self._root / name).warnings]

    @public
    def subject(self, label: str, *, session: str | None = None, sample: str | None = None) -> SubjectResults:
        """One subject's results.

        Parameters
        ----------
        label
            One of `subjects`, with or without `sub-`.
        session, sample
            Keep to one of them. Otherwise each call on a subject that has several must say which it means.

        Returns
        -------
        SubjectResults

        Examples
        --------
        >>> bmcr_app.open_results("demo").subject("sub-02").label
        '02'
        """
        if label not in self:
            choices = ", ".join(self.subjects) or "none"
            raise NoMatchError(f"{self._root} has no subject {label!r}. Choose from: {choices}.")
        files = SubjectFiles(self._root, str(label).removeprefix("sub-"))
        return SubjectResults(files.within(session=session, sample=sample), self._templates_dir)

    @public
    def template(self, name: str | None = None) -> TemplateSpace:
        """A template, from the folders in which the run found its own.

        Parameters
        ----------
        name
            One of `templates`. By default the output space of the last run, if it had only one.

        Returns
        -------
        TemplateSpace

        Examples
        --------
        >>> bmcr_app.open_results("demo").template().name
        'Phantom'
        """
        if name is None and len(usual := latest_spaces(self._root) or self.templates) != 1:
            raise UsageError(f"Name the template. Choose from: {', '.join(self.templates) or 'none'}.")
        return TemplateSpace(self._library.get(usual[0] if name is None else str(name)), self._library)

    @public
    def regions(
        self, atlas: str | None = None, space: str | TemplateSpace | None = None, *, kind: str = "tracer"
    ) -> pd.DataFrame:
        """The region tables of all subjects and tracers, one below the other.

        A subject without such a table is left out, with a warning. One that was rejected in its review stays in, with
        a warning.

        Parameters
        ----------
        atlas, space, kind
            As for `SubjectResults.regions`. All rows are of one atlas in one space.

        Returns
        -------
        pandas.DataFrame
            `participant_id` (as in `participants.tsv`), `session`, `sample` and `tracer`, which are NaN where they have
            no name, and then the columns of the region table. Any `acq` or `run` has a column too.

        Examples
        --------
        >>> table = bmcr_app.open_results("demo").regions(atlas="Areas")
        >>> list(table.columns[:7])
        ['participant_id', 'session', 'sample', 'tracer', 'index', 'name', 'hemisphere']
        """
        if kind not in REGIONS:
            raise UsageError(f"`kind` is {kind!r}. Choose from: {', '.join(REGIONS)}.")
        everyone = [one for label in self.subjects for one in SubjectFiles(self._root, label).all().files]
        files = Candidates([one for one in everyone if one.output is REGIONS[kind]], str(self._root), "region tables")
        if not files.files:
            kinds = [name for name, output in REGIONS.items() if any(one.output is output for one in everyone)]
            raise files.refusal("kind", kind, kinds or ["none"])
        files = self._in_usual_space(files.where("space", space).where("atlas", atlas))
        files.require_one("space", "atlas")
        if absent := [f"sub-{label}" for label in self.subjects if label not in files.values("sub")]:
            warn(f"The table leaves out {listed(absent)}, for want of a region table of the kind {kind!r}.")
        frame = pd.concat([self._labelled_regions(file) for file in files.files], ignore_index=True)
        frame.attrs = {"space": files.values("space")[0], "atlas": files.values("atlas")[0]}
        return frame

    def _labelled_regions(self, file: ResultFile) -> pd.DataFrame:
        files = SubjectFiles(self._root, file.entities["sub"])
        frame = read_frame_of(files.chosen(Candidates([file], files.name)))
        labels = {"participant_id": files.name, "session": file.entities.get("ses")}
        labels |= {"sample": file.entities.get("sample"), "tracer": frame.get("tracer", file.entities.get("stain"))}
        labels |= {key: file.entities[key] for key in ("acq", "run") if key in file.entities}
        front = pd.DataFrame({key: pd.Series(value, frame.index, dtype=str) for key, value in labels.items()})
        return pd.concat([front, frame.drop(columns="tracer", errors="ignore")], axis=1)

    def _in_usual_space(self, files: Candidates) -> Candidates:
        usual = latest_spaces(self._root)
        return files.preferring(lambda one: one.space in usual)

    def _group_file(self, kind: str, form: str, space: object, entities: Mapping[str, object]) -> ResultFile:
        if not (found := group_files(self._root)):
            raise MissingInputError(f"{self._root} has no results of the group level. Run that level first.")
        files = Candidates(found, "The group").of_kind(kind, form).where("space", space)
        for keyword, wanted in entities.items():
            files = files.where(keyword, wanted)
        file = self._in_usual_space(files).only()
        names = (f"sub-{label}" for label in self.subjects)
        if changed := [name for name in names if RunState(self._root / name).changed_since_group()]:
            warn(f"The group's results may be outdated: {listed(changed)} changed since. Run the group level again.")
        return file

    @public
    def group_table(self, kind: str, space: str | TemplateSpace | None = None, **entities: str | None) -> pd.DataFrame:
        """A table of the group level, as its last run wrote it. It warns if a subject has been processed since.

        Parameters
        ----------
        kind
            The end of the file's name: `quality`, `injections`, `matrix`, `connectome`, `stats` and the others in
            `group_files`.
        space
            By default the output space of the last run.
        **entities
            Any other column of `group_files`, such as `atlas`, `stat`, `desc` or `contrast`. An empty text chooses the
            file that has none, as `stat=""` does for the main table of a contrast.

        Returns
        -------
        pandas.DataFrame
            The file's rows and columns, with `n/a` as NaN.

        Examples
        --------
        >>> results = bmcr_app.open_results("demo")
        >>> matrix = results.group_table("matrix", atlas="Areas", stat="strength").set_index("injection")
        >>> "sub-02" in matrix.index
        True
        """
        return read_frame_of(self._group_file(kind, TABLE, space, entities))

    @public
    def group_image(
        self, kind: str, space: str | TemplateSpace | None = None, **entities: str | None
    ) -> nib.Nifti1Image:
        """An image of the group level, such as a pooled map or the flatmap of a contrast.

        Parameters
        ----------
        kind, space, **entities
            As for `group_table`.

        Returns
        -------
        nibabel.Nifti1Image

        Examples
        --------
        >>> results = bmcr_app.open_results("demo")
        >>> results.group_image("density")
        Traceback (most recent call last):
        bmcr_app.core.errors.NoMatchError: The group has no image of the kind 'density'. It has none at all.
        """
        return nifti.open_image(self._group_file(kind, IMAGE, space, entities).path)[0]


@public
def open_results(out: PathLike, templates_dir: PathLike | None = None) -> StudyResults:
    """Open the output folder of a run. Nothing is written, and no image is read until it is asked for.

    Parameters
    ----------
    out
        The folder that was `OUT` of `bmcr-app`, or a copy of it.
    templates_dir
        A folder of `tpl-*` folders, if the templates have moved since the run.

    Returns
    -------
    StudyResults

    Examples
    --------
    >>> subject = bmcr_app.open_results("demo").subject("02")
    >>> subject.image("density").ndim
    3
    """
    root = as_path(out, "out").resolve()
    if not root.is_dir():
        raise MissingInputError(f"There is no folder {root}. Give the one that was OUT of bmcr-app.")
    description = root / "dataset_description.json"
    is_raw = description.is_file() and read_json(description).get("DatasetType", "raw") == "raw"
    results = StudyResults(root, (folder := path_or_none(templates_dir, "templates_dir")) and folder.resolve())
    if is_raw or not (results.subjects or group_files(root)):
        what = "is a raw dataset" if is_raw else "holds no results of bmcr-app"
        raise MissingInputError(f"{root} {what}. Give the folder that was OUT of bmcr-app.")
    find_library(root, folder)
    return results
