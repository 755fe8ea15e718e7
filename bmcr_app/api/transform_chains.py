"""Transform files as a user names them: in chains and inverted, as for `antsApplyTransforms`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import MissingInputError, UsageError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.bids.names import inverse_name, parse_name
from bmcr_app.io.files import read_json, require_file, sidecar_of
from bmcr_app.spaces.itk import holds_matrices_only, read_transform
from bmcr_app.spaces.transforms import Displacement, Linear, Transform

_ANTS_WARP = re.compile(r"(.*?)\d(Inverse)?Warp\.nii(?:\.gz)?")
_ANTS_MATRIX = r"\d(GenericAffine|Affine|Rigid|Similarity|Translation|DerivedInitialMovingTranslation)\.mat"
_ROUND_TRIP_MM = 0.1
_ROUND_TRIP_SHARE = 0.25


@dataclass(frozen=True)
class TransformFile:
    """One member of a chain."""

    path: Path
    inverted: bool = False

    @classmethod
    def parse(cls, text: str | Path) -> TransformFile:
        """`FILE`, or `[FILE,1]` for its inverse. A path that exists is taken literally."""
        match = re.fullmatch(r"\[\s*(.+?)\s*(?:,\s*([01])\s*)?\]", str(text))
        file = cls(Path(match[1]), match[2] == "1") if match and not Path(text).exists() else cls(Path(text))
        require_file(file.path)
        return file

    def read(self) -> Transform:
        if not self.inverted:
            return read_transform(self.path)
        if not holds_matrices_only(self.path):
            return read_transform(inverse_partner(self.path))
        steps = reversed(read_transform(self.path).steps)
        return Transform(tuple(Linear(np.linalg.inv(step.matrix)) for step in steps if isinstance(step, Linear)))

    def undone(self) -> TransformFile:
        """HDF5 files come in pairs. One without its partner may have been renamed, so its direction is in doubt."""
        if not self.inverted and self.path.suffix.lower() in (".h5", ".hdf5"):
            return TransformFile(inverse_partner(self.path))
        return TransformFile(self.path, not self.inverted)


def read_chain(chain: Sequence[TransformFile]) -> Transform:
    """A point passes through the first file first. So an image passes through the last one first."""
    return Transform(tuple(step for file in chain for step in file.read().steps))


def inverse_chain(chain: Sequence[TransformFile]) -> list[TransformFile]:
    """Points are moved by the inverse of the transform that resamples their image."""
    return [file.undone() for file in reversed(chain)]


def inverse_partner(xfm: Path) -> Path:
    """The file that holds a transform's inverse, by its name."""
    partner = inverse_name(xfm.absolute())
    candidates = [partner] if partner else []
    entities = parse_name(xfm.name)[0]
    if {"tpl", "from"} <= entities.keys():  # a group template holds both directions of its links
        here = entities["tpl"]
        there = entities.get("to", entities["from"])
        way = f"from-{there}" if "to" in entities else f"from-{here}_to-{there}"
        candidates.append(xfm.with_name(f"tpl-{here}_{way}_mode-image_xfm.h5"))
    for candidate in candidates:
        if candidate.is_file():
            return candidate
    cause = f"{partner} is missing. Put it back." if partner else "its name does not tell which file that is."
    raise MissingInputError(
        f"Points need the inverse of {xfm}, as does [FILE,1], and {cause} Keep the two together, named "
        "moving_to_fixed.h5 and fixed_to_moving.h5, from-A_to-B and from-B_to-A, or 1Warp and 1InverseWarp. "
        "Or name the inverse with --inverse."
    )


def stored_grid(chain: Sequence[TransformFile], transform: Transform) -> Grid:
    """The grid that a chain's images land on: its first file's sidecar's, or that of the field that it starts with."""
    first = chain[0]
    sidecar = sidecar_of(first.path)
    if not first.inverted and sidecar.is_file() and "Reference" in (about := read_json(sidecar)):
        return Grid.from_json(about["Reference"])
    if transform.steps and isinstance(transform.steps[0], Displacement):
        return transform.steps[0].grid
    raise UsageError(f"{first.path} does not say which grid the output lies on. Give an image on it as --reference.")


def point_transform(
    chain: Sequence[TransformFile], undoing: Sequence[TransformFile], points: Array
) -> tuple[Transform, list[str]]:
    """What moves points the way that `chain` moves images, and warnings. `undoing`, if named, is tried on `points`."""
    if not undoing:
        return read_chain(inverse_chain(chain)), []
    inverse = read_chain(undoing)
    return inverse, doubts_about_inverse(read_chain(chain), inverse, points) if len(points) else []


def doubts_about(chain: Sequence[TransformFile]) -> list[str]:
    """ANTs stores one registration as a warp and its matrices. With one left out or misplaced, a result looks right."""
    places = {file.path.resolve(): place for place, file in enumerate(chain)}
    doubts = []
    for place, warp in enumerate(chain):
        if not (match := _ANTS_WARP.fullmatch(warp.path.name)):
            continue
        backward = bool(match[2]) != warp.inverted
        beside = (path for path in sorted(warp.path.parent.iterdir()) if path.name.startswith(match[1]))
        for matrix in (path for path in beside if re.fullmatch(_ANTS_MATRIX, path.name.removeprefix(match[1]))):
            its_place = places.get(matrix.resolve())
            if its_place is not None and (its_place < place, chain[its_place].inverted) == (backward, backward):
                continue
            words = [f"'[{matrix.name},1]'", warp.path.name] if backward else [warp.path.name, matrix.name]
            doubts.append(
                f"{warp.path.name} and {matrix.name} look like parts of one registration. If they are, the result is "
                f"WRONG unless they are given as --xfm {' --xfm '.join(words)}."
            )
    return doubts


def doubts_about_inverse(forward: Transform, inverse: Transform, points: Array) -> list[str]:
    """A named inverse must bring the points back."""
    moved = inverse.map_points(points)
    error = np.median(np.linalg.norm(forward.map_points(moved) - points, axis=1))
    distance = np.median(np.linalg.norm(moved - points, axis=1))
    if error <= max(_ROUND_TRIP_MM, _ROUND_TRIP_SHARE * distance):
        return []
    return [f"--inverse does not undo --xfm: there and back, the points end {error:.2g} mm away. Check both."]
