"""The released code, taken from git, and a small study that it stored."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import tifffile

from support import ROOT, brains
from support.app import save_nifti
from support.drawn_sections import axon_labels, axons

COMMIT = "a2d8cd4"
TILED, WHOLE = "01", "02"
"""The subjects: one of tiles, and one of whole sections."""
PIXEL_UM = 1.4
"""Of the images that the model learnt from and was applied to."""
CONFIG = """\
[registration]
effort = 0.1
search_poses = false
[template]
iterations = 1
[full_resolution]
pixel_um = 20
"""

# An installed copy of today's code is importable too, so each run ends by checking where its modules came from.
_ONLY_RELEASED = """
import pathlib, sys
tree = pathlib.Path(sys.argv[1]).resolve()
own = [module for name, module in sys.modules.items() if name.partition(".")[0] == "bmcr_app"]
strays = [module.__file__ for module in own if not pathlib.Path(module.__file__).resolve().is_relative_to(tree)]
assert own and not strays, f"not the released code: {strays}"
"""
_COMMANDS = """
import json, sys
from bmcr_app.cli import app, tools
for program, *words in json.loads(sys.argv[2]):
    assert {"bmcr": tools, "bmcr-app": app}[program].main(words) == 0, words
"""


def extract_released(tree):
    """Unpack the released commit into a new folder, or skip the test and say why."""
    if not shutil.which("git"):
        pytest.skip(f"the released commit {COMMIT} cannot be had: git is not installed")
    archive = subprocess.run(["git", "-C", ROOT, "archive", COMMIT], capture_output=True, check=False)
    if archive.returncode:
        reason = archive.stderr.decode().strip()
        pytest.skip(f"the released commit {COMMIT} cannot be had, as in an sdist or a shallow clone: {reason}")
    tree.mkdir(parents=True)
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    return tree


def run_released_script(tree, script, *arguments):
    """What Python code prints when `bmcr_app` is the released package. Its `arguments` start at `sys.argv[2]`."""
    command = [sys.executable, "-P", "-c", script + _ONLY_RELEASED, tree, *arguments]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_released(tree, *commands):
    """Run command lines, each starting with `bmcr` or `bmcr-app`. They share a process, to import libraries once."""
    return run_released_script(tree, _COMMANDS, json.dumps([[str(word) for word in words] for words in commands]))


@dataclass(frozen=True)
class ReleasedStudy:
    """Two brains after both levels, with the template `Tiny`, the group template `Study`, a model and a config."""

    top: Path

    @property
    def bids(self):
        return self.top / "bids"

    @property
    def out(self):
        return self.top / "out"

    @property
    def templates(self):
        return self.bids / "derivatives" / "templateflow"

    @property
    def config(self):
        return self.top / "config.toml"

    @property
    def model(self):
        return self.top / "lab.safetensors"

    def copy(self, top):
        """With the files' times, which the released records hold."""
        return ReleasedStudy(shutil.copytree(self.top, top, symlinks=True))


def write_template_files(folder):
    """The tiny brain's ellipsoid in 50 µm voxels, with a shell of cortex in four areas."""
    affine = np.diag([0.05, 0.05, 0.05, 1])
    affine[:3, 3] = (-1.075, -0.575, -0.775)
    x, y, z = np.indices((44, 24, 32)) * 0.05 + affine[:3, 3, None, None, None]
    radius = np.sqrt((x / 0.92) ** 2 + (y / 0.45) ** 2 + (z / 0.68) ** 2)
    brain, white = radius < 1, radius < 0.55
    cortex = brain & ~white & (np.abs(x) > 0.1)
    areas = brain * (1 + (z > 0) + 2 * (y > 0))
    for name, data in {"image": 400 * brain, "brain": brain, "white": white, "cortex": cortex, "areas": areas}.items():
        save_nifti(folder / f"{name}.nii.gz", data.astype(np.int16), affine)
    (folder / "areas.tsv").write_text("index\tname\n1\tV1\n2\tV2\n3\tA10\n4\tA9\n")


def _write_training_images(top):
    for folder in ("images", "labels"):
        (top / folder).mkdir()
    for seed in range(2):
        tracer, _, distance = axons((96, 96), seed)
        tifffile.imwrite(top / f"images/{seed}.tif", tracer)
        tifffile.imwrite(top / f"labels/{seed}.tif", axon_labels(distance))
    tifffile.imwrite(top / "section.tif", axons((128, 160), 2)[0])


def make_released_study(tree, top):
    """Every file in it but the raw images is written by the released commands."""
    study, files = ReleasedStudy(top), top / "template-files"
    brains.write_tiles(study.bids, brains.tiny_brain(), TILED)
    brains.write_sections(study.bids, brains.tiny_brain(seed=1), WHOLE)
    write_template_files(files)
    _write_training_images(top)
    study.config.write_text(CONFIG)

    template = ["--image", f"2PE={files}/image.nii.gz", "--atlas", f"Areas={files}/areas.nii.gz,{files}/areas.tsv"]
    template += ["--mask", files / "brain.nii.gz", "--cortex", files / "cortex.nii.gz"]
    template += ["--white", files / "white.nii.gz", "--midline", 0]
    library = ("--templates-dir", study.templates)
    run = ("--nprocs", 1, "--device", "cpu", "--config", study.config)
    images = ("--pixel-size", PIXEL_UM, "--device", "cpu")
    run_released(
        tree,
        ("bmcr", "template", "import", "Tiny", *template, *library),
        ("bmcr", "template", "flatmap", "Tiny", "--size", 32, 32, 4, *library),
        ("bmcr-app", study.bids, study.out, "participant", "--output-spaces", "Tiny", *run),
        ("bmcr-app", study.bids, study.out, "group", *run),
        ("bmcr", "explore", study.out, "--export", top / "site"),
        ("bmcr", "train", "tracer", top / "images", top / "labels", study.model, "--steps", 4, *images),
        ("bmcr", "segment", top / "section.tif", top / "mask.tif", "--model", study.model, *images),
    )
    return study


def _columns_of(path):
    if path.suffix == ".tsv":
        return path.read_text(encoding="utf-8").partition("\n")[0].split("\t")
    return []


def output_names(out):
    """The name of each visible file or store in an output folder, with its columns if it is a table."""
    names = (path.relative_to(out) for path in out.rglob("*") if path.is_file() or path.suffix == ".zarr")
    outside_stores = (name for name in names if ".zarr/" not in name.as_posix())
    visible = (name for name in outside_stores if not any(part.startswith(".") for part in name.parts))
    return {name.as_posix(): _columns_of(out / name) for name in sorted(visible)}


def listed_outputs(level):
    """`output_names` of the released code on the study of `test_simulated.py`. One region stands for all in columns."""
    lines = (ROOT / f"tests/released/{level}_outputs.txt").read_text(encoding="utf-8").splitlines()
    return {name: columns for name, *columns in (line.split("\t") for line in lines)}


def lost_outputs(released, out):
    """The names, and the columns of tables, that `out` lacks."""
    today = output_names(out)
    lost = [name for name in released if name not in today]
    for name in released.keys() & today.keys():
        lost += [f"{name}: {column}" for column in released[name] if column not in today[name]]
    return lost


@pytest.fixture(scope="session")
def released_tree(tmp_path_factory):
    return extract_released(tmp_path_factory.mktemp("released") / "tree")


@pytest.fixture(scope="session")
def released_study(released_tree, tmp_path_factory):
    """Only to be read: a test that runs anything in it takes `stored`. $BMCR_RELEASED_STUDY keeps it between runs."""
    top = Path(os.environ.get("BMCR_RELEASED_STUDY") or tmp_path_factory.mktemp("released") / "study")
    return ReleasedStudy(top) if (top / "mask.tif").exists() else make_released_study(released_tree, top)


@pytest.fixture
def stored(released_study, tmp_path):
    """A copy of the released study that a test may change."""
    return released_study.copy(tmp_path / "study")
