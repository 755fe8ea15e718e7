"""Call the two programs as a user would, and read what they write with other people's readers."""

import contextlib
import csv
import io
import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from bmcr_app.cli import app, tools

BIN = Path(sys.executable).parent
_UNREAD = (".records", ".work", "c")  # the validator opens neither hidden folders nor a Zarr array's chunks


@dataclass
class Outcome:
    status: int
    text: str


def _call(main, words, check):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    assert not check or status == 0, printed.getvalue()
    return Outcome(status, printed.getvalue())


def bmcr(*words, check=True):
    return _call(tools.main, words, check)


def bmcr_app(bids, out, *words, level="participant", check=True):
    return _call(app.main, (bids, out, level, "--nprocs", 1, "--device", "cpu", *words), check)


def micr(out, ending, subject="01"):
    return Path(out) / f"sub-{subject}" / "micr" / f"sub-{subject}_sample-brain_{ending}"


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


def centre_of(path):
    image = nib.load(path)
    return nib.affines.apply_affine(image.affine, np.argwhere(np.asarray(image.dataobj) > 0).mean(axis=0))


def rows_of(path):
    with Path(path).open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def points_of(path, columns="xyz"):
    return np.array([[float(row[column]) for column in columns] for row in rows_of(path)]).reshape(-1, len(columns))


def save_nifti(path, data, affine):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, affine), path)
    return path


def validator_errors(dataset):
    """The validator's, and those of the names that it is told to ignore."""
    from support.ignored import faults_of_ignored

    with tempfile.TemporaryDirectory() as folder:  # Deno reads nothing below /dev, where the tests' files may lie
        copy = shutil.copytree(
            dataset, Path(folder) / "dataset", symlinks=True, ignore=shutil.ignore_patterns(*_UNREAD)
        )
        command = [BIN / "bids-validator-deno", copy, "--json", "--ignoreWarnings"]
        report = json.loads(subprocess.run(command, capture_output=True, text=True, check=False).stdout)
    assert report["summary"]["totalFiles"] > 0
    errors = [(one["code"], one.get("location")) for one in report["issues"]["issues"] if one["severity"] == "error"]
    return errors + faults_of_ignored(dataset)


def stamps_of(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*") if path.is_file()}
