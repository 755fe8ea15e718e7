"""Give a template stereotaxic coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from bmcr_app.core.errors import UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import FORMAT_VERSION, write_json
from bmcr_app.io.images import nifti
from bmcr_app.spaces import stereotaxic
from bmcr_app.spaces.install import check_brain_size
from bmcr_app.spaces.templates import DESCRIPTION, Template, TemplateLibrary


def _fit_to_scan(template: Template, scan: Path, feedback: Feedback) -> Array:
    template.require_image()
    fixed = nifti.read_volume(template.closest_image("T2w"))
    moving = nifti.read_volume(scan)
    check_brain_size(moving.grid, scan)

    from bmcr_app.api.template.aligning import fit_matrix  # loads PyTorch

    matrix, notes = fit_matrix(fixed, moving, template.mask(), "affine")
    feedback.warn_all(notes)
    return stereotaxic.check_matrix(matrix, f"The fit to {scan}")


def set_stereotaxic(
    space: str,
    *,
    origin: Sequence[float] | None = None,
    pitch_degrees: float = 0,
    matrix_file: Path | None = None,
    landmarks: Path | None = None,
    scan: Path | None = None,
    templates_dir: Path | None = None,
    feedback: Feedback = QUIET,
) -> Template:
    """Store the matrix from a template's RAS mm to M-L, A-P and D-V, from one of four sources.

    Parameters
    ----------
    space
        The template's name.
    origin, pitch_degrees
        The stereotaxic zero in RAS mm, and how far the frame raises the nose.
    matrix_file
        The 4 × 4 matrix as text.
    landmarks
        A table with x, y, z and ml, ap, dv.
    scan
        An image whose world coordinates are stereotaxic.
    templates_dir
        A folder of templates, used before `$TEMPLATEFLOW_HOME`.
    feedback
        Receives progress and warnings.

    Returns
    -------
    The template, whose description holds the matrix and its source under `Stereotaxic`.
    """
    template = TemplateLibrary.of(templates_dir).get(space)
    if origin:
        matrix = stereotaxic.check_matrix(stereotaxic.from_origin(origin, pitch_degrees), "--origin")
        source = f"the origin {origin} and a pitch of {pitch_degrees:g}°"
    elif matrix_file:
        matrix = stereotaxic.read_matrix(matrix_file)
        source = f"the matrix {matrix_file.name}"
    elif landmarks:
        matrix, misses = stereotaxic.fit_landmarks(landmarks)
        source = f"{len(misses)} landmarks, missed by {misses.mean():.2f} mm and at most {misses.max():.2f} mm"
    elif scan:
        matrix = _fit_to_scan(template, scan, feedback)
        source = f"an affine fit to {scan.name}"
    else:
        raise UsageError("Give an origin, a matrix, landmarks or a scan.")
    keys = {"Stereotaxic": {"Matrix": matrix, "Source": source}, "FormatVersion": FORMAT_VERSION}
    write_json(template.folder / DESCRIPTION, template.description | keys)
    return Template(template.name, template.folder)
