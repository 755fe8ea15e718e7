"""Each step of building a template at 50 µm, once and at full size; and from those, the cost of ten brains."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from benchmarks import registration_cases as cases

from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.template_members import MemberImage
from bmcr_app.io.images import nifti
from bmcr_app.registration.settings import RegistrationSettings, TemplateSettings
from bmcr_app.workflows.engine import Workspace
from bmcr_app.workflows.template import averaging

BRAINS, SPACING_MM = 10, 0.05


def write_brain(folder):
    """A simulated marmoset of 143 million voxels, with noise, a missing section and a map of tracer."""
    coarse = cases.two_photon_like(0).moving.crop(np.s_[10:136, 12:186, 14:116])
    data = coarse.data.T.repeat(4, 2).repeat(4, 1).repeat(4, 0).T
    data += 8 * np.random.default_rng(0).random(data.shape[::-1], np.float32).T
    affine = np.diag([SPACING_MM] * 3 + [1])
    coverage, tracer = np.ones_like(data), np.zeros_like(data)
    coverage[:, 300], tracer[150:200, 400:450, 250:300] = 0, 0.5
    paths = {name: folder / f"{name}.nii.gz" for name in ("image", "coverage", "tracer")}
    for path, values in zip(paths.values(), (data, coverage, tracer), strict=True):
        nifti.write_volume(path, Volume(values, affine))
    return MemberImage("sub-01", **paths)


def measured(step):
    start, results = time.process_time(), step.execute()
    return results, time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def test_ten_brains_at_50_um_take_two_core_hours_and_12_gb(record, tmp_path):
    run, settings, seconds, peaks_gb = Workspace(tmp_path, tmp_path, tmp_path), RegistrationSettings(), {}, {}

    def do(name, kind, **inputs):
        step = kind(run, tmp_path / f"{name}.json", **inputs)
        results, seconds[name], peaks_gb[name] = fresh.submit(measured, step).result()
        print(name, seconds[name], peaks_gb[name], flush=True)
        return results

    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        member, shared = fresh.submit(write_brain, tmp_path).result(), {"spacing_mm": SPACING_MM, "seed": 0}
        start = do("start", averaging.StartTemplate, members=[member], settings=settings, **shared)
        template, shared = start["template"], {**shared, "reduced": start["reduced"][0]}
        coarse = settings.for_early_round(nifti.read_grid(template))
        early = do("early_fit", averaging.RegisterMember, template=template, settings=coarse, **shared)
        mean = do("early_mean", averaging.UpdateTemplate, template=template, contributions=[early["contribution"]])
        template, shared = mean["template"], {**shared, "whole": member, "pose": early["pose"]}
        last = do("last_fit", averaging.RegisterMember, template=template, settings=settings, **shared)
        mean = do("last_mean", averaging.UpdateTemplate, template=template, contributions=[last["contribution"]] * 2)

    # An upper bound: what a step does only once is counted for every brain, or in the last mean for every second.
    early_rounds = (TemplateSettings().iterations - 1) * (seconds["early_fit"] + seconds["early_mean"])
    hours = BRAINS * (seconds["start"] + early_rounds + seconds["last_fit"] + seconds["last_mean"] / 2) / 3600
    grid = nifti.read_grid(mean["template"])
    record(seconds=seconds, peaks_gb=peaks_gb, core_hours=hours, shape=grid.shape, shape_mm=mean["change"].shape_mm)
    assert np.allclose(grid.spacing, SPACING_MM) and np.prod(grid.shape) > 1e8
    assert hours < 2 and max(peaks_gb.values()) < 12
