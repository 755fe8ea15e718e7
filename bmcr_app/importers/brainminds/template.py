"""The release's population average as the template BMCR, and its published warps to Marmoset Brain Mapping."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from bmcr_app.core.binning import average_onto, coarsen
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.hardi_files import HardiFiles
from bmcr_app.importers.brainminds.release import CITATION, LINKS, SPACE, Release, listing
from bmcr_app.io.files import atomic, write_sidecar, write_text
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.io.tables.label_tables import read_label_table
from bmcr_app.spaces.install import TemplateContents, check_brain_size, install
from bmcr_app.spaces.itk import read_transform
from bmcr_app.spaces.outline import brain_outline
from bmcr_app.spaces.resample import resample, resample_labels, sample_nearest
from bmcr_app.spaces.templates import Atlas, Template
from bmcr_app.spaces.transforms import Displacement, Linear, Transform, TransformPair

_AVERAGE = "BMCR_STPT_template/STPT_population_average"
IMAGES = {100: f"{_AVERAGE}/STPT_template_small.nii.gz", 50: f"{_AVERAGE}/STPT_template.nii.gz"}
LABELS = f"{_AVERAGE}/atlas_segmentation.nii.gz"
LABEL_NAMES = f"{_AVERAGE}/atlas_segmentation.txt"
STAINS = {"nissl": f"{_AVERAGE}/avg_Nissl.nii.gz", "backlit": f"{_AVERAGE}/avg_Backlit.nii.gz"}
TENSOR_MAPS = {name.lower(): f"{_AVERAGE}/dMRI/dti/dti_{name}.nii" for name in ("FA", "mD", "aD", "rD")}
TRACTOGRAM = f"{_AVERAGE}/dMRI/merged_sym.tck"
WARPS = tuple(f"BMCR_STPT_template/ANTs_trafos/MBM_v3/{name}.h5" for name in ("STPT_2_MBM", "MBM_2_STPT"))
"""The first resamples images from BMCR to MBMv3, as the authors' own pipeline uses it."""

_CORTEX = {1: "Cortex, left", 2: "Cortex, right"}
_LEAST_LABELLED_TISSUE = 0.6
_LEAST_STREAMLINES_INSIDE = 0.8
_PLANES = 32
_MBM_ORIGIN_SHIFT = (0, -11.3, -9.7)
"""From the authors' own copy of MBMv3 to that of the DSI Studio collection, in mm. It is measured on their surface."""
_FIELD_MM = 0.2
_TRACTOGRAPHY_MM = 0.2
"""The voxels of the release's diffusion MRI, at which streamlines are compared with tracer."""


@dataclass(frozen=True)
class AverageFiles:
    """Which of the release's files make the template. A copy may lack all but an image and the labels."""

    image: str
    extras: tuple[str, ...]
    absent: tuple[str, ...]

    @classmethod
    def of(cls, release: Release, resolution_um: int, *, diffusion: bool) -> AverageFiles:
        image = IMAGES[resolution_um]
        if not release.has(image) and release.has(IMAGES[50]):
            image = IMAGES[50]
        optional = (LABEL_NAMES, *STAINS.values())
        asked = (*TENSOR_MAPS.values(), TRACTOGRAM) if diffusion else ()
        absent = tuple(name for name in optional if not release.has(name))
        return cls(image, (*(name for name in optional if name not in absent), *asked), absent)

    @property
    def names(self) -> list[str]:
        return [self.image, LABELS, *self.extras]


def _grey(planes: Array) -> Array:
    """The release's stained sections are RGB."""
    if planes.dtype.names:
        return np.stack([planes[colour] for colour in planes.dtype.names[:3]]).mean(axis=0, dtype=np.float32)
    values = np.nan_to_num(planes.astype(np.float32))
    return values.reshape(*values.shape[:3], -1).mean(axis=3)


def _read_no_finer_than(path: Path, spacing_mm: float) -> Volume:
    """A few planes at a time, because one of these images takes 2 GB once it is scaled."""
    image, grid = nifti.open_image(path, keep_file_open=True)
    check_brain_size(grid, path)
    narrow, slabs = (spacing_mm, spacing_mm, 0), []
    for first in range(0, grid.shape[2], _PLANES):
        box = (slice(None), slice(None), slice(first, first + _PLANES))
        slab = Volume(_grey(image.dataobj[box]), grid.crop(box).affine)
        slabs.append(average_onto(slab, slab.grid.with_spacing(np.maximum(grid.spacing, narrow))))
    stacked = Volume(np.concatenate([slab.data for slab in slabs], axis=2), slabs[0].affine)
    return average_onto(stacked, grid.no_finer_than(spacing_mm))


def _label_table(release: Release, files: AverageFiles, notes: list[str]) -> LabelTable:
    try:
        if LABEL_NAMES in files.extras:
            return read_label_table(release.get(LABEL_NAMES))
    except DataError as error:
        notes.append(f"The regions' names could not be read, so only the cortex is named. {error}")
    return LabelTable(dict(_CORTEX))


def _brain_mask(image: Volume, labels: Volume) -> Volume:
    """The labels leave out the white matter and the brainstem, so the image completes them."""
    tissue, labelled = image.data > tissue_threshold(image.data), labels.data > 0
    if not labelled.any() or tissue[labelled].mean() < _LEAST_LABELLED_TISSUE:
        raise DataError("The release's labels do not lie on its template. The copy may mix two versions of it.")
    pieces, _ = ndimage.label(tissue | labelled)
    joined = np.bincount(pieces[labelled], minlength=pieces.max() + 1) > 0
    return image.with_data(ndimage.binary_fill_holes(joined[pieces]))


def _check_cortex(labels: Volume) -> None:
    """The release is known to number the left cortex 1 and the right 2, which also proves its header's axes."""
    sample = labels.crop((slice(None, None, 2),) * 3)
    voxels = [np.argwhere(sample.data == index) for index in _CORTEX]
    left, right = (sample.grid.to_world(own.mean(axis=0))[0] if len(own) else np.nan for own in voxels)
    if not left < right:
        raise DataError(f"In {Path(LABELS).name}, 1 and 2 are not the left and right cortex. It is another version.")


def _write_stain(template: Template, stain: str, path: Path) -> None:
    average = _read_no_finer_than(path, float(template.grid.spacing.min()))
    target = template.path("BF.nii.gz", res="1", desc=stain)
    nifti.write_volume(target, average if average.grid.matches(template.grid) else resample(average, template.grid))
    write_sidecar(target, {"Description": f"The release's average of the {stain} sections, in grey."})


def _add_tractogram(template: Template, release: Release) -> None:
    source = release.get(TRACTOGRAM)
    first = next(read_streamlines(source), None)
    if not first or sample_nearest(brain_outline(template), first.points).mean() < _LEAST_STREAMLINES_INSIDE:
        raise DataError(
            f"The streamlines of {source.name} do not lie in the template's brain, so it was not installed."
        )
    with atomic(HardiFiles(template).tractogram("global")) as temporary:
        (shutil.move if release.is_remote else shutil.copyfile)(source, temporary)


def install_template(
    root: Path, release: Release, files: AverageFiles, resolution_um: int, licence: str
) -> tuple[Template, list[str]]:
    """Install the Brain/MINDS two-photon population average as the template BMCR, with its labels, masks and stains.

    Parameters
    ----------
    root : Path
        A TemplateFlow folder.
    release : Release
    files : AverageFiles
        The names of the template's files in the release.
    resolution_um : {100, 50}
        The template's voxel size.
    licence : str
        The text of the release's licence, which is stored with the template unless it is empty.

    Returns
    -------
    template : Template
    warnings : list of str

    References
    ----------
    Skibbe et al. (2023), PLoS Biology 21: e3002158.
    """
    paths = {name: release.get(name) for name in files.names if name != TRACTOGRAM}
    notes = [f"{release.source} lacks {Path(name).name}, so {SPACE} is installed without it." for name in files.absent]
    image, released = _read_no_finer_than(paths[files.image], resolution_um / 1000), nifti.read_labels(paths[LABELS])
    _check_cortex(released)
    index_grid = released.grid
    labels = released if index_grid.matches(image.grid) else resample_labels(released, image.grid)
    del released
    contents = TemplateContents(
        images={"2PE": image},
        masks={"brain": _brain_mask(image, labels), "cortex": labels.with_data(np.isin(labels.data, list(_CORTEX)))},
        atlases={SPACE: Atlas.of(labels, _label_table(release, files, notes))},
        maps={kind: nifti.read_volume(paths[name]) for kind, name in TENSOR_MAPS.items() if name in paths},
        description={
            "Name": "Brain/MINDS Marmoset Connectivity Resource, two-photon population average",
            "Species": "Callithrix jacchus",
            "License": f"that of the release, at {LINKS[0]}",
            "Authors": ["Skibbe H, et al."],
            "Citations": [CITATION],
            "ReferencesAndLinks": list(LINKS),
            "Release": listing()["Name"],
            "ReleaseGrid": index_grid.to_json(),
        },
    )
    template, more = install(root, SPACE, contents)
    tracked = coarsen(contents.masks["brain"], _TRACTOGRAPHY_MM)
    nifti.write_volume(HardiFiles(template).mask, tracked.with_data(tracked.data > 0.5))
    if licence:
        write_text(template.folder / "LICENSE", licence)
    for stain in (stain for stain, name in STAINS.items() if name in paths):
        _write_stain(template, stain, paths[STAINS[stain]])
    if TRACTOGRAM in files.extras:
        _add_tractogram(template, release)
    return template, notes + more


def index_grid_of(template: Template) -> Grid:
    """The 50 µm grid in whose voxels the release gives its cells."""
    stated = template.description.get("ReleaseGrid")
    return Grid.from_json(stated) if stated else template.grid.with_spacing(0.05)


def _coarsened(step: Linear | Displacement) -> Linear | Displacement:
    """Every step of a run reads the link, and MBMv3 has no finer detail."""
    if isinstance(step, Linear):
        return step
    box = tuple(slice(None, None, max(1, round(_FIELD_MM / size))) for size in step.grid.spacing)
    return Displacement(step.grid.crop(box), step.vectors[box].copy())


def published_links(release: Release) -> Iterator[tuple[TransformPair, tuple[float, ...]]]:
    """The published warps from BMCR to MBMv3, with the shift added to them: for our copy's origin, and for theirs."""
    there, back = (Transform(tuple(map(_coarsened, read_transform(release.get(name)).steps))) for name in WARPS)
    for shift in (_MBM_ORIGIN_SHIFT, (0, 0, 0)):
        to_ours = np.eye(4)
        to_ours[:3, 3] = shift
        moved = TransformPair(Transform((Linear(np.linalg.inv(to_ours)),)), Transform((Linear(to_ours),)))
        yield TransformPair(there, back).onward(moved), shift
