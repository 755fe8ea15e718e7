"""Add a template to a TemplateFlow folder: a published one, or one made of a user's files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bmcr_app.api.atlas_files import atlas_files, read_atlas, read_mask
from bmcr_app.api.brainminds import fetch_bmcr
from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.importers.brainminds.release import SPACE as BMCR
from bmcr_app.io.bids.names import check_label
from bmcr_app.io.images import nifti
from bmcr_app.io.images.header_override import AS_STATED, HeaderOverride
from bmcr_app.io.tables.gradients import bvec_axes
from bmcr_app.spaces import brainglobe
from bmcr_app.spaces.allen_axes import doubt_axes
from bmcr_app.spaces.directions import KINDS, check_directions, turn_directions
from bmcr_app.spaces.fetch import MBM, fetch_from_templateflow, fetch_mbm
from bmcr_app.spaces.install import TemplateContents, check_brain_size, install
from bmcr_app.spaces.levels import with_levels
from bmcr_app.spaces.templates import CONTRASTS, DIFFUSION_MAPS, Template, check_space_name, templateflow_home


def fetch_template(
    name: str,
    *,
    source: str | None = None,
    contrast: str = "2PE",
    resolution_um: int | None = None,
    diffusion: bool = False,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> Template:
    """Download a published template.

    Parameters
    ----------
    name
        `MBMv3`, `BMCR`, `brainglobe:ATLAS`, or the name of a TemplateFlow template.
    source
        A folder that holds its files. For MBMv3 and BMCR it may also be a mirror's address.
    contrast
        The kind of a BrainGlobe atlas's reference image, which BrainGlobe does not record.
    resolution_um, diffusion
        For BMCR: 100 or 50, and whether its tensor maps and its tractogram come too.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.
    """
    name = name.removeprefix("tpl-")
    root = templates_dir or templateflow_home()
    if name.casefold() == BMCR.casefold():
        return fetch_bmcr(root, source, resolution_um=resolution_um or 100, diffusion=diffusion, feedback=feedback)
    if resolution_um or diffusion:
        raise UsageError(f"--resolution and --diffusion apply to {BMCR} only. Leave them out for {name!r}.")
    if name.casefold().startswith(brainglobe.PREFIX):
        published = name[len(brainglobe.PREFIX) :]
        own = check_space_name(brainglobe.template_name(published))
        atlas = brainglobe.fetch_atlas(published, Path(source).expanduser() if source else None)
        return import_template(own, packaged=atlas, contrast=contrast, templates_dir=root, feedback=feedback)
    if name.casefold() == MBM.casefold():
        template, notes = fetch_mbm(root, source, feedback.say)
        feedback.warn_all(notes)
        return template
    if source:
        raise UsageError(
            f"--source applies to {MBM} and {BMCR} only. For {name!r}, copy tpl-{name} to --templates-dir."
        )
    template = fetch_from_templateflow(root, name)
    feedback.say(f"Licence: {template.description.get('License', 'not stated')}")
    return template


def _read_image(given: str, file: str, axes: str | None, override: HeaderOverride) -> tuple[str, Volume]:
    kinds = {name.casefold(): name for name in (*CONTRASTS, *DIFFUSION_MAPS)}
    if (kind := kinds.get(given.casefold())) is None:
        raise UsageError(f"--image {given}={file}: the contrast must be one of {', '.join(kinds.values())}.")
    volume = nifti.read_volume(Path(file).expanduser(), override, components=kind in KINDS)
    check_brain_size(volume.grid, file, override)
    if kind in KINDS:
        check_directions(volume, kind, file)
    if kind in ("v1", "peaks") and axes is None:
        raise UsageError(f"{file} does not tell the axes of its vectors. Give --directions ras (MRtrix3) or fsl.")
    if kind in ("v1", "peaks") and axes == "fsl":
        volume = volume.with_data(turn_directions(volume.data, kind, bvec_axes(volume.affine)))
    return kind, volume


def _refuse_repeats(flag: str, names: Sequence[str]) -> None:
    folded = [name.casefold() for name in names]
    for name in names:
        if folded.count(name.casefold()) > 1:
            raise UsageError(f"{flag} {name}= is given twice. Give each file a name of its own.")


def _credit(
    labels: Mapping[str, tuple[Volume, LabelTable]], citations: Sequence[str], *, of_atlases: bool
) -> dict[str, Any]:
    """Keys of the description. An ontology that is known brings a citation of its own."""
    given = list(citations) if of_atlases else []
    by_atlas = {atlas: [*given, *filter(None, [table.citation])] for atlas, (_, table) in labels.items()}
    keys: dict[str, Any] = {"AtlasCitations": {atlas: cited for atlas, cited in by_atlas.items() if cited}}
    return keys | ({"Citations": list(citations)} if citations and not of_atlases else {})


def import_template(
    name: str,
    *,
    images: Sequence[tuple[str, str]] = (),
    masks: Mapping[str, str] | None = None,
    atlases: Sequence[tuple[str, str]] = (),
    packaged: brainglobe.BrainGlobeAtlas | None = None,
    contrast: str = "2PE",
    description: Mapping[str, Any] | None = None,
    citations: Sequence[str] = (),
    directions: str | None = None,
    align: bool = False,
    override: HeaderOverride = AS_STATED,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> Template:
    """Make a template from a user's files, or add them to one.

    Parameters
    ----------
    name
        The template's name, in letters and digits.
    images
        Pairs of a kind, such as `T2w` or `peaks`, and a NIfTI file.
    masks
        By kind: `brain`, `cortex` or `WM`. Each is `FILE`, or `FILE:1,3` for some ids of a label image.
    atlases
        Pairs of a name and `FILE`, `FILE,TABLE` or `FILE,TABLE#TITLE`.
    packaged, contrast
        A BrainGlobe atlas, and the kind of its reference image. Its labels become the atlas `name`, and the brain mask.
    citations
        References for the methods text: of the template, or of the `atlases` if they alone are added to one.
    description
        Keys of the template's description: `Midline` in mm, `Species` and `License`.
    directions
        The axes of `v1` and `peaks`: `ras` or `fsl`.
    align
        Register the images rigidly to the first.
    override
        The orientation and unit of all the files, where their headers are wrong.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.
    """
    root = templates_dir or templateflow_home()
    template = Template(check_space_name(name), root / f"tpl-{name}")
    _refuse_repeats("--image", [kind for kind, _ in images] + [contrast] * bool(packaged))
    _refuse_repeats("--atlas", [atlas for atlas, _ in atlases] + [name] * bool(packaged))
    if packaged and template.exists and not packaged.annotation.grid.matches(template.grid):
        raise UsageError(
            f"{template.folder} exists, on another grid. Choose another name, or delete that folder first."
        )
    if packaged or template.exists:
        override = replace(override, space=packaged.annotation.grid if packaged else template.grid)
    volumes = dict(_read_image(kind, file, directions, override) for kind, file in images)
    labels = {
        check_label(atlas, "atlas name"): read_atlas(atlas, *atlas_files(text), override) for atlas, text in atlases
    }
    regions = {kind: read_mask(text, kind, feedback, override) for kind, text in (masks or {}).items()}
    stated = dict(description or {})
    if packaged:
        volumes = {contrast: packaged.reference} | volumes
        labels = {name: (packaged.annotation, packaged.ontology)} | labels
        regions = {"brain": packaged.annotation.with_data(packaged.annotation.data != 0)} | regions
        stated = packaged.description | stated
    adds_atlases = template.exists and bool(labels) and not volumes
    contents = TemplateContents(
        images={kind: volume for kind, volume in volumes.items() if kind in CONTRASTS},
        masks=regions,
        atlases=with_levels(labels, template),
        description=stated | _credit(labels, citations, of_atlases=adds_atlases),
        maps={kind: volume for kind, volume in volumes.items() if kind not in CONTRASTS},
        ontologies={atlas: table for atlas, (_, table) in labels.items() if table.lineages},
    )
    doubts = [text for atlas, found in labels.items() for text in doubt_axes(*found, f"the atlas {atlas}")]
    if align:
        from bmcr_app.api.template.aligning import align_contents  # loads PyTorch

        contents, misfits = align_contents(template, contents)
        doubts += misfits
    template, notes = install(root, name, contents, aligned=align)
    feedback.warn_all(doubts + notes)
    return template
