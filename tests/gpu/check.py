"""Compare a GPU's masks, cells and warps with the CPU's, and time both. `make check-gpu` runs this.

The status is 0 if all agree, 1 if not, and 2 if there is no GPU to check.
"""

import sys
import time
from dataclasses import dataclass

import numpy as np
from registration.phantoms import Subject, box, template
from scipy.spatial import KDTree

from bmcr_app.core.device import find_gpus, usable_gpus
from bmcr_app.nets.inference import NetDetector, NetSegmenter
from bmcr_app.nets.levels import Levels
from bmcr_app.nets.model import load_model, shipped_model
from bmcr_app.registration.register import register
from support.drawn_sections import LEVEL, axons, cells

PIXEL_MM = (0.0014, 0.0014)
NO_GPU = 2


@dataclass(frozen=True)
class Comparison:
    what: str
    difference: float
    limit: float
    seconds: tuple[float, float]

    @property
    def agrees(self):
        return bool(self.difference <= self.limit)

    def __str__(self):
        times = "{:.2f} s on the CPU, {:.2f} s on the GPU".format(*self.seconds)
        return f"{'ok' if self.agrees else 'FAILED':6} {self.what}: {self.difference:.4f} (limit {self.limit}); {times}"


def on_both(prepare, device):
    """The results on the CPU and on the device, and their wall times. A first call has loaded the kernels."""
    results, seconds = [], []
    for compute in (prepare("cpu"), prepare(device)):
        compute()
        start = time.perf_counter()
        results.append(compute())
        seconds.append(time.perf_counter() - start)
    return *results, tuple(seconds)


def compare_masks(device, side=4096):
    tracer, background, _ = axons((side, side))

    def prepare(on):
        model = load_model(shipped_model("tracer"), "tracer")
        segment = NetSegmenter(model, device=on, levels=Levels(LEVEL, 0.8 * LEVEL))
        return lambda: segment(tracer, background, PIXEL_MM)

    ours, theirs, seconds = on_both(prepare, device)
    return Comparison(
        "tracer masks, 1 − Dice", 1 - 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()), 0.03, seconds
    )


def compare_cells(device, repeats=10):
    image = np.tile(cells()[0], (repeats, repeats))

    def prepare(on):
        detect = NetDetector(load_model(shipped_model("cells"), "cells"), device=on)
        return lambda: detect(image, PIXEL_MM)[:, :2]

    ours, theirs, seconds = on_both(prepare, device)
    shared = (KDTree(ours).query(theirs)[0] < 1).sum()
    return Comparison("cells, share found by one only", 1 - 2 * shared / (len(ours) + len(theirs)), 0.02, seconds)


def compare_warps(device, spacing_mm=0.2):
    subject = Subject(turn_degrees=(8, -5, 6), grid=box(spacing_mm))
    fixed, moving = template(box(spacing_mm)), subject.scan()
    ours, theirs, seconds = on_both(lambda on: lambda: register(fixed, moving, device=on), device)
    points = subject.brain_points()
    gaps = np.linalg.norm(ours.transform_points(points) - theirs.transform_points(points), axis=1) / spacing_mm
    return Comparison("warps, 95th percentile of the gap in voxels", np.percentile(gaps, 95), 0.25, seconds)


def main():
    usable = usable_gpus()
    for gpu in find_gpus():
        if gpu not in usable:
            print(f"{gpu.name} cannot be used: {gpu.fault or 'too little of its memory is free'}")
    if not usable:
        print("NOTHING WAS CHECKED: PyTorch finds no GPU that works. This needs an NVIDIA GPU and PyTorch's GPU build.")
        return NO_GPU
    agreed = True
    for gpu in usable:
        print(f"{gpu.name} ({gpu.device}), with {gpu.free_gb:.0f} GB free:")
        for compare in (compare_masks, compare_cells, compare_warps):
            print(f"  {(found := compare(gpu.device))}", flush=True)
            agreed &= found.agrees
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
