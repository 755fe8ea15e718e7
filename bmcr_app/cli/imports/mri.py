"""`bmcr import mri`: structural, diffusion and functional scans."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, positive_int
from bmcr_app.cli.imports.common import add_kind, target_of
from bmcr_app.core.errors import UsageError

_CONTRASTS = ("T2w", "T1w", "MTR")
_MRI_FILES = {
    "mt-on": "the image with the magnetisation-transfer pulse",
    "mt-off": "the image without that pulse",
    "dwi": "a diffusion series",
    "bval": "its b-values, as FSL writes them (default: the file beside it)",
    "bvec": "its directions, likewise",
    "bold": "a functional run",
    "events": "its blocks: a table with onset, duration and trial_type, in seconds",
}
_NEEDS = {
    **{"mt_on": "mt_off", "mt_off": "mt_on", "bval": "dwi", "bvec": "dwi"},
    **dict.fromkeys(("events", "task", "repetition_time"), "bold"),
}


def add_parser(kinds: Commands) -> None:
    mri = add_kind(kinds, "mri", "structural, diffusion and functional MRI, as NIfTI")
    for name in _CONTRASTS:
        mri.add_argument(f"--{name.lower()}", f"--{name}", type=Path, metavar="FILE", help=f"the {name} image")
    for flag, text in _MRI_FILES.items():
        mri.add_argument(f"--{flag}", type=Path, metavar="FILE", help=text)
    mri.add_argument("--task", metavar="L", help="what was done during the BOLD run (default without events: rest)")
    mri.add_argument(
        "--repetition-time",
        type=float,
        metavar="S",
        help="the seconds between BOLD volumes (default: from the JSON file or the header)",
    )
    mri.add_argument(
        "--run",
        dest="run_number",
        type=positive_int,
        metavar="N",
        help="the number of this run, if there are several BOLD or diffusion runs",
    )
    mri.set_defaults(run=_mri)


def _mri_images(arguments: argparse.Namespace) -> dict[str, Path]:
    """The images given, by what they are, once the flags are known to belong together."""
    for given, needed in _NEEDS.items():
        if getattr(arguments, given) is not None and getattr(arguments, needed) is None:
            raise UsageError(f"--{given} belongs with --{needed} FILE. Give both, or neither.".replace("_", "-"))
    kinds = (*_CONTRASTS, "mt-on", "mt-off", "dwi", "bold")
    images = {kind: file for kind in kinds if (file := getattr(arguments, kind.lower().replace("-", "_")))}
    if not images:
        raise UsageError("Give at least one image: --t2w, --t1w, --mtr, --mt-on with --mt-off, --dwi or --bold FILE.")
    if arguments.events and not arguments.task:
        raise UsageError("Name the task of these events, as in --task touch.")
    if arguments.run_number and not (arguments.dwi or arguments.bold):
        raise UsageError("--run numbers a --bold or --dwi series. Give one, or leave it out.")
    return images


def _mri(arguments: argparse.Namespace) -> None:
    images = _mri_images(arguments)

    from bmcr_app.importers.mri import import_mri

    import_mri(
        target_of(arguments),
        images,
        bval=arguments.bval,
        bvec=arguments.bvec,
        events=arguments.events,
        task=arguments.task,
        repetition_s=arguments.repetition_time,
        run=arguments.run_number,
        feedback=TERMINAL,
    )
