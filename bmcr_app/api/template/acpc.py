"""A copy of a template in AC-PC position, linked to the original."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import UsageError
from bmcr_app.core.geometry import Array, Grid, apply_affine
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import parse_name
from bmcr_app.io.files import copy_file, list_folder, read_json, sidecar_of, write_sidecar
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import read_series, series_shape, write_series
from bmcr_app.io.streamlines import read_streamlines, write_streamlines
from bmcr_app.io.tables.ontologies import read_ontology
from bmcr_app.spaces import acpc, directions
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.outside_brain import brain_of, outside_notice
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.routes import write_link
from bmcr_app.spaces.stereotaxic import stereotaxic_matrix
from bmcr_app.spaces.templates import MASKS, Template, TemplateLibrary, check_space_name
from bmcr_app.spaces.transforms import Linear, Transform, TransformPair

_OF_THE_OLD_POSE = ("Name", "ImageDigests", "BuiltFrom", "Parameters", "Stereotaxic")


@dataclass(frozen=True, eq=False)
class _RigidCopy:
    """`matrix` takes the old template's points to the new one's, whose grid is `grid`."""

    old: Template
    matrix: Array
    grid: Grid

    def image(self, volume: Volume, *, labels: bool = False) -> Volume:
        return (resample_labels if labels else resample)(directions.move_rigidly(volume, self.matrix), self.grid)

    def contents(self, facts: dict[str, Any]) -> TemplateContents:
        old = self.old
        description = {key: value for key, value in old.description.items() if key not in _OF_THE_OLD_POSE}
        if (stereotaxic := stereotaxic_matrix(old)) is not None:
            matrix = stereotaxic @ np.linalg.inv(self.matrix)
            description["Stereotaxic"] = {**old.description["Stereotaxic"], "Matrix": matrix}
        atlases = {name: old.atlas(name) for name in old.atlases}
        return TemplateContents(
            {contrast: self.image(nifti.read_volume(path)) for contrast, path in old.images.items()},
            {kind: self.image(mask, labels=True) for kind in MASKS if (mask := old.mask(kind))},
            {name: replace(atlas, labels=self.image(atlas.labels, labels=True)) for name, atlas in atlases.items()},
            {**description, "Midline": 0.0, "ACPC": facts},
            ontologies={
                name: read_ontology(old.ontology_file(name)) for name in atlases if old.ontology_file(name).is_file()
            },
        )

    def _colour(self, path: Path) -> Volume | None:
        """Colours have lost the directions' signs, so they are made again from the first eigenvector."""
        if not (source := self.old.find("dwimap", desc="v1")):
            return None
        colour, axes = (nifti.read_volume(file, components=True) for file in (path, source))
        if not colour.grid.matches(axes.grid):
            return None
        turned = directions.move_rigidly(axes, self.matrix, "v1")
        brightness, length = (np.linalg.norm(volume.data, axis=3, keepdims=True) for volume in (colour, turned))
        return turned.with_data(np.abs(turned.data) * brightness / np.maximum(length, 1e-12))

    def _volume(self, path: Path) -> Volume | None:
        entities, suffix, _ = parse_name(path.name)
        if (kind := entities.get("desc", "")) == "colour":
            return self._colour(path)
        if suffix == "dwimap" and kind in directions.KINDS:
            directions.check_directions(volume := nifti.read_volume(path, components=True), kind, path)
            return directions.move_rigidly(volume, self.matrix, kind)
        if series_shape(path)[1] > 1:
            return None
        if (volume := nifti.read_volume(path)).grid.matches(self.old.grid):
            return self.image(volume, labels=suffix in ("dseg", "mask"))
        return directions.move_rigidly(volume, self.matrix)

    def write_moved(self, path: Path, target: Path) -> bool:
        """Write a file that is no image, mask or atlas, if its kind is known."""
        _, suffix, extension = parse_name(path.name)
        if extension == ".tck":
            moved = (replace(part, points=apply_affine(self.matrix, part.points)) for part in read_streamlines(path))
            write_streamlines(target, moved)
        elif extension in (".bval", ".bvec") or not path.name.startswith("tpl-"):
            copy_file(path, target)  # b-vectors follow the voxel axes, which turn with the header
        elif not nifti.is_nifti(path):
            return False
        elif suffix == "dwi":
            grid, count = series_shape(path)
            write_series(target, Grid(grid.shape, self.matrix @ grid.affine), count, read_series(path))
        elif volume := self._volume(path):
            nifti.write_volume(target, volume)
        else:
            return False
        if sidecar_of(path).is_file():
            about = {key: value for key, value in read_json(sidecar_of(path)).items() if key != "SpatialReference"}
            write_sidecar(target, {**about, "Sources": [f"{path.parent.name}/{path.name}"]})
        return True

    def write_other_files(self, new: Template) -> Iterator[str]:
        """Yields what was left out. Links stay with the old template, through which the new one reaches them."""
        old = self.old
        atlas_files = [path for pair in old.atlases.values() for path in pair]
        done = {*old.images.values(), *map(old.mask_path, MASKS), *atlas_files}
        left = []
        for path in list_folder(old.folder):
            if path in done or path.suffix in (".json", ".h5") or not (path.is_file() and path.stat().st_size):
                continue
            target = new.folder / path.name.replace(f"tpl-{old.name}_", f"tpl-{new.name}_", 1)
            of_flatmaps = "flatmap" in path.name or parse_name(path.name)[1] == "cortex"
            if not of_flatmaps and not self.write_moved(path, target):
                left.append(path.name)
        if left:
            yield f"Left out, since it is not known how to rotate them: {', '.join(left)}."
        if any(old.folder.glob("*flatmap*")):
            yield f"Flatmaps are not carried over. Run `bmcr template flatmap {new.name}`."


def _check_commissures(ac: Array, pc: Array, voxel_mm: float, *, has_dorsal_point: bool) -> None:
    distance = np.linalg.norm(ac - pc)
    if distance < 4 * voxel_mm:
        raise UsageError(f"AC and PC are only {distance:.2g} mm apart. Give both in mm.")
    if not has_dorsal_point and (ac - pc)[1] < 0.5 * distance:
        raise UsageError(
            "AC does not lie in front of PC. Are they swapped, or in LPS, where x and y have the other sign? If the "
            "brain does lie so in this image, also give --above, a dorsal point of its midplane."
        )


def pose_template(
    space: str,
    name: str,
    ac: Sequence[float],
    pc: Sequence[float],
    *,
    above: Sequence[float] | None = None,
    templates_dir: Path | None = None,
) -> tuple[Template, list[str]]:
    """Copy a template into the AC-PC position of Liu et al. (2018), and link the copy to it.

    Parameters
    ----------
    space, name
        The template, and its copy.
    ac, pc
        The top of the anterior commissure and the bottom of the posterior one, in RAS mm.
    above
        A dorsal point of the midplane. By default the midplane is found by symmetry.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.

    Returns
    -------
    The new template, which appears whole or not at all, and any warnings.
    """
    library = TemplateLibrary.of(templates_dir)
    old = library.get(space)
    root = library.roots[0]
    new = Template(check_space_name(name), root.absolute() / f"tpl-{name}")
    if name == old.name or new.folder.exists():
        raise UsageError(f"There is a template {name} already. Give a new name, such as {old.name}acpc.")
    brain = brain_of(old)
    image = nifti.read_volume(old.reference)
    commissures = np.array([ac, pc])
    if notice := outside_notice(old, brain, commissures, np.eye(4), np.zeros(2, bool)):
        raise UsageError(f"AC and PC must lie in the brain. {notice}")
    _check_commissures(commissures[0], commissures[1], image.grid.spacing.min(), has_dorsal_point=above is not None)
    data = image.data if old.images else image.data != 0
    inside = brain.data if brain.grid.matches(image.grid) else resample_labels(brain, image.grid).data
    dorsal = None if above is None else np.array(above)
    matrix, symmetry = acpc.find_acpc(image.with_data(data * inside), commissures[0], commissures[1], dorsal)
    pose = _RigidCopy(old, matrix, acpc.posed_grid(old.grid, matrix))
    facts = {"From": old.name, "AC": ac, "PC": pc, "Matrix": matrix, "Symmetry": round(symmetry, 3)}
    pair = TransformPair(Transform((Linear(np.linalg.inv(matrix)),)), Transform((Linear(matrix),)))
    root.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=root) as scratch:
        staged, notes = install(Path(scratch), name, pose.contents(facts))
        notes += pose.write_other_files(staged)
        write_link(old, staged, pair, {"Description": "The rigid move into AC-PC position."}, only=staged)
        staged.folder.rename(new.folder)
    if symmetry < acpc.SYMMETRIC:
        notes.append(
            f"The brain is not symmetric about the new midsagittal plane (r = {symmetry:.2f}), which divides left "
            "from right. Unless it is one hemisphere, check both points, and give --above."
        )
    return new, notes


def turn_of(posed: Template) -> float:
    """The angle in degrees by which `pose_template` turned the original."""
    cosine = (np.trace(posed.description["ACPC"]["Matrix"]) - 2) / 2
    return float(np.degrees(np.arccos(min(1, cosine))))
