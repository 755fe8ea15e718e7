"""A study that runs in seconds, under the names of the demo, so that the API's examples hold for both."""

import doctest
import inspect
import subprocess
import sys

import nibabel
import numpy as np

import bmcr_app
from support import brains
from support.app import bmcr, save_nifti
from support.released import write_template_files

CENTRE = brains.world([5.5, 75, 100])
"""Where the template's origin lies in the brain's own space."""

CONFIG = """\
[registration]
transform = "rigid"
search_poses = false
[full_resolution]
enabled = false
"""

UNGUARDED_SCRIPT = """
import logging, os, signal, sys, threading
import bmcr_app, numpy
from threadpoolctl import threadpool_info

def state():
    named = map(logging.getLogger, ("", "nipype", "tifffile"))
    loggers = [(one.level, list(one.handlers), one.propagate) for one in named]
    signals = list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)))
    threads = [one["num_threads"] for one in threadpool_info() if "numpy" in one["filepath"]]
    return dict(os.environ), os.getcwd(), loggers, signals, threads, threading.active_count()

with open("started.txt", "a") as starts:
    starts.write("once ")
before = state()
results = bmcr_app.run("demo/sourcedata/raw", "demo", nprocs=2, device="cpu", config="demo/sourcedata/demo.toml")
assert state() == before
assert not {"nipype", "torch", "matplotlib"} & set(sys.modules)
print(results.subjects)
"""


def _texture(points):
    """Of the tissue, at points of the template. It gives the registration something to hold on to."""
    x, y, z = np.moveaxis(points, -1, 0)
    return 1 + 0.25 * np.sin(9 * x + 4 * y + 1) * np.cos(8 * z - 5 * y)


def tiny_brain():
    brain = brains.tiny_brain()
    brain[0] = brain[0] * _texture(brains.world(np.moveaxis(np.indices(brains.SHAPE), 0, -1)) - CENTRE)
    return brain


def write_dataset(top):
    raw, files = top / "demo/sourcedata/raw", top / "template-files"
    brains.write_sections(raw, tiny_brain(), "02")
    (raw.parent / "demo.toml").write_text(CONFIG)
    write_template_files(files)
    plain = nibabel.load(files / "image.nii.gz")
    points = nibabel.affines.apply_affine(plain.affine, np.moveaxis(np.indices(plain.shape), 0, -1))
    save_nifti(files / "textured.nii.gz", (plain.get_fdata() * _texture(points)).astype(np.float32), plain.affine)
    library = ("--templates-dir", raw / "derivatives/templateflow")
    bmcr(
        *("template", "import", "Phantom", "--image", f"2PE={files}/textured.nii.gz", "--mask", files / "brain.nii.gz"),
        *("--atlas", f"Areas={files}/areas.nii.gz,{files}/areas.tsv", "--midline", 0),
        *("--cortex", files / "cortex.nii.gz", "--white", files / "white.nii.gz", *library),
    )
    bmcr("template", "flatmap", "Phantom", "--size", 32, 32, 4, *library)
    return raw


def run_unguarded_script(top):
    (top / "analysis.py").write_text(UNGUARDED_SCRIPT)
    return subprocess.run([sys.executable, "analysis.py"], cwd=top, capture_output=True, text=True, check=False)


def _documented():
    """Every public function and class, and the classes' methods, by name."""
    for name in bmcr_app.__all__:
        if inspect.isfunction(one := getattr(bmcr_app, name)):
            yield name, one
        elif not issubclass(one, Exception):
            yield name, one
            methods = inspect.getmembers(one, inspect.isfunction)
            yield from ((f"{name}.{own}", method) for own, method in methods if not own.startswith("_"))


DOCUMENTED = dict(_documented())


def run_examples(name):
    """In the working folder, which holds `demo`. Returns how many lines ran."""
    names, said = {"bmcr_app": bmcr_app, "np": np, "nibabel": nibabel}, []
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(DOCUMENTED[name]), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples, out=said.append)
    assert not failed, "".join(said)
    return attempted
