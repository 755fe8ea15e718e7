"""Notice a step whose results have changed while its version has not.

Each step's outputs are summed up in a few numbers, which are pinned in tests/engine/versions. They are compared with a
tolerance, since processors round differently; and with a wide one from a registration on, which magnifies that.
"""

import json
import os
import re
from numbers import Real

import networkx as nx
import nibabel as nib
import numpy as np
import pandas as pd
import zarr

from bmcr_app.workflows.derivatives import DescribeRun
from bmcr_app.workflows.engine import Record, ResumableInterface, SectionInterface
from bmcr_app.workflows.engine.fingerprints import digest, paths_in
from bmcr_app.workflows.engine.walk import flatten, hand_on
from bmcr_app.workflows.reporting import Reportlet
from support import ROOT

EXACT, FITTED = 0.005, 0.05
FITTED_OUTLIERS = 0.2  # share of a file's numbers: after a registration, one voxel may change a small region's column
_FITS = re.compile("[Rr]egister|Correct|Realign|Preprocess|Place|Template|Track|Flatten")
# A cluster near the least extent comes and goes whole with a processor's rounding. The z map that it is cut from is
# pinned, and tests/fmri/test_fmri.py checks the cutting exactly.
_CLUSTERS = ("_clusters.tsv", "_desc-thresholded_statmap.nii.gz")
HOW = "Then pin the results: run this test with BMCR_PIN=1."


def _moments(values):
    """The amount, the contrast and the place of what is in an array."""
    size = np.abs(np.nan_to_num(np.atleast_1d(np.asarray(values, float)), posinf=0, neginf=0))
    total = size.sum()
    ramps = (
        np.linspace(1, 2, n) @ size.sum(tuple(set(range(size.ndim)) - {axis})) for axis, n in enumerate(size.shape)
    )
    return [size.size, total, np.sqrt(np.square(size).sum()), *(ramp / (total or 1) for ramp in ramps)]


def _numbers_in_file(path):
    if path.name.endswith(_CLUSTERS):
        return []
    if path.name.endswith(".nii.gz"):
        image = nib.load(path)
        return [*_moments(image.dataobj), np.abs(image.affine).sum()]
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            names = [name for name in sorted(arrays) if arrays[name].dtype.kind in "biuf"]
            return np.sum([_moments(arrays[name])[1:3] for name in names] or [[0, 0]], axis=0).tolist()
    if path.suffix == ".tsv":
        table = pd.read_csv(path, sep="\t")
        return [*table.shape, *table.select_dtypes("number").abs().sum()]
    if path.name == "zarr.json" and (path.parent / "0").is_dir():
        return _moments(zarr.open_array(path.parent / "0")[:])
    return []


def _numbers_in_results(stored):
    if isinstance(stored, dict | list):
        items = stored.values() if isinstance(stored, dict) else stored
        return [number for item in items for number in _numbers_in_results(item)]
    return [stored] if isinstance(stored, Real) else []


def _numbers_of(record):
    named = {re.sub(r"^sub-\w+?_(sample-\w+?_)?", "", path.name): path for path in sorted(record.outputs)}
    numbers = {name: own for name, path in named.items() if (own := _numbers_in_file(path))}
    return {**numbers, "results": _moments(_numbers_in_results(record.results))[:3]}


def _numbers_of_section(record):
    """A few, which can be added up over the sections."""
    files = [number for path in sorted(record.outputs) for number in _numbers_in_file(path)]
    planes = {(path.parents[4], int(path.parents[1].name)) for path in record.outputs if path.match("0/c/*/*/*/*")}
    pixels = [_moments(zarr.open_array(array)[:, slot])[1:] for array, slot in planes]
    return {
        "files": _moments(files)[1:3],
        "pixels": np.sum(pixels or [[0] * 5], axis=0),
        "results": _moments(_numbers_in_results(record.results))[1:3],
    }


def _summary(step):
    """Each part is added to that of the step's other batches."""
    if not isinstance(step, SectionInterface):
        return [_numbers_of(Record(step.record_path))]
    paths = (step.record_path.with_suffix("") / f"{number:05}.json" for number in step.inputs.sections)
    return [_numbers_of_section(Record(path)) for path in paths if path.exists()]


def _given(step):
    """The settings and the network weights. If they change, a step is redone whatever its version."""
    values = {name: value for name, value in vars(step.given()).items() if not step.inputs.trait(name).nohash}
    settings = [repr(value) for value in values.values() if type(value).__name__.endswith("Settings")]
    weights = [path.read_bytes()[-64:].hex() for path in paths_in(values) if path.suffix == ".safetensors"]
    return digest([[text for text in settings if "Path(" not in text], weights])[:12]


def observe(workflow):
    """The version and summary of each step of a finished workflow, and the steps that each depends on."""
    graph, steps, names, reporting = flatten(workflow), {}, {}, set()
    for node in nx.topological_sort(graph):
        step = node.interface
        if node in reporting or isinstance(step, Reportlet | DescribeRun):  # pages are drawn anew by each release
            reporting |= nx.descendants(graph, node)
            continue
        status = step.status()
        assert status.reason is None, f"{node.fullname} is not done: {status.reason}"
        hand_on(graph, node, status.results)
        if isinstance(step, ResumableInterface):
            batched = "/*" if isinstance(step, SectionInterface) else ""
            names[node] = name = f"{step.record_path.parent.name}/{step.record_path.stem}{batched}"
            earlier = nx.ancestors(graph, node)
            is_fitted = any(_FITS.search(type(one.interface).__name__) for one in (node, *earlier))
            found = {"class": type(step).__name__, "version": step.version, "given": _given(step), "numbers": {}}
            found = steps.setdefault(name, {**found, "tolerance": FITTED if is_fitted else EXACT, "after": set()})
            found["after"] |= {names[one] for one in earlier if one in names}
            for key, numbers in (item for part in _summary(step) for item in part.items()):
                found["numbers"][key] = np.add(found["numbers"].get(key, 0), numbers).tolist()
    return steps


def _differs(numbers, pinned, tolerance):
    if numbers is None or pinned is None or len(numbers) != len(pinned):
        return True
    apart = ~np.isclose(numbers, pinned, rtol=tolerance, atol=tolerance / 100)
    return apart.sum() > (FITTED_OUTLIERS * len(numbers) if tolerance >= FITTED else 0)


def _changes(now, pinned):
    """What differs, in words."""
    pairs = {key: (now["numbers"].get(key), pinned["numbers"].get(key)) for key in now["numbers"] | pinned["numbers"]}
    return [f"{key} is {new}, not {old}" for key, (new, old) in pairs.items() if _differs(new, old, now["tolerance"])]


def culprits(steps, pins):
    """The steps whose results differ for no other reason than their own code, under the same version, and how."""
    same = {name for name, now in steps.items() if name in pins and now["given"] == pins[name]["given"]}
    unchanged = {name for name in same if not _changes(steps[name], pins[name])}
    suspects = (name for name in same - unchanged if steps[name]["version"] == pins[name]["version"])
    first = [name for name in sorted(suspects) if steps[name]["after"] <= unchanged]
    return {f"{steps[name]['class']} ({name})": _changes(steps[name], pins[name]) for name in first}


def check_versions(study, workflow, least_tolerance=EXACT):
    """`workflow` has been run. `study` names the file of pins. One that is all registration needs `FITTED`."""
    path, steps = ROOT / f"tests/engine/versions/{study}.json", observe(workflow)
    for step in steps.values():
        step["tolerance"] = max(step["tolerance"], least_tolerance)
    pins = json.loads(path.read_text()) if path.exists() else {}
    blamed = [f"{step}: {'; '.join(changes)}" for step, changes in culprits(steps, pins).items()]
    assert not blamed, "\n".join([f"Results have changed. Raise `version`, or users keep the old. {HOW}", *blamed])
    if os.environ.get("BMCR_PIN"):
        lines = []
        for name, step in sorted(steps.items()):
            numbers = {key: [float(f"{number:.5g}") for number in own] for key, own in step["numbers"].items()}
            pin = {"version": step["version"], "given": step["given"], "numbers": numbers}
            lines.append(f'"{name}": {json.dumps(pin)}')
        path.parent.mkdir(exist_ok=True)
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return
    stale = [n for n, now in steps.items() if n not in pins or any(now[k] != pins[n][k] for k in ("version", "given"))]
    assert not stale, (
        f"These steps, their versions or their settings are new: {', '.join(stale)}. If that is meant: {HOW}"
    )
