"""BOLD runs with known truth, for tests and benchmarks."""

import numpy as np
from scipy import ndimage, signal

from bmcr_app.core.geometry import apply_affine
from bmcr_app.core.volume import Volume
from bmcr_app.fmri.design import task_regressors
from bmcr_app.fmri.glm import fit_glm
from bmcr_app.fmri.nuisance import nuisance_model
from bmcr_app.fmri.settings import FmriSettings
from bmcr_app.fmri.signals import smooth_within
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.templates import Atlas


def install_phantom(root, phantom):
    masks = {"brain": phantom.brain, "cortex": phantom.cortex, "WM": phantom.white}
    atlases = {"Areas": Atlas(phantom.areas, phantom.names)}
    install(root, "P", TemplateContents({"T2w": phantom.mri}, masks, atlases, description={"Midline": 0.0}))
    return root


def coloured(rng, volumes, count, memory, white=0.0):
    """Signals of shape (volumes, count): an autoregression, and a share of the variance that is white."""
    slow = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal((volumes + 100, count)), axis=0)
    return (np.sqrt(1 - white) * slow[100:] + np.sqrt(white) * rng.standard_normal((volumes, count))).astype("f4")


def slow_confounds(rng, volumes):
    names = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
    return dict(zip(names, ndimage.gaussian_filter1d(rng.standard_normal((6, volumes)), 2), strict=True))


def block_design(rng, volumes, repetition_s, kept=None):
    onsets = np.arange(20.0, volumes * repetition_s - 20, 40)
    events = {"on": np.column_stack([onsets, np.full(len(onsets), 20)])}
    regressor = task_regressors(events, repetition_s * (np.arange(volumes) + 0.5), FmriSettings())["on"]
    kept = np.ones(volumes, bool) if kept is None else kept
    nuisance = nuisance_model(slow_confounds(rng, volumes), ["motion"], kept, repetition_s, (0.01, 0))
    return np.column_stack([regressor, nuisance.matrix])


def fit_cube(signals, design, repetition_s):
    """The model of signals that are the voxels of a cube, 0.5 mm apart."""
    mask = np.ones((round(signals.shape[1] ** (1 / 3)),) * 3, bool)

    def smooth(values):
        return smooth_within(values[None], Volume(mask, np.diag([0.5, 0.5, 0.5, 1])), 3.0)[0]

    return fit_glm(signals, design, np.ones((1, 1)), repetition_s, smooth)


def motion_errors(found, recording):
    """For each volume, how far the tissue lies from its usual place once the motion that was found is undone."""
    series = recording.series
    points = series.grid.to_world(np.argwhere(series.data[..., 0] > 400)[::5])
    left = np.array(
        [apply_affine(np.linalg.solve(t, f), points) for t, f in zip(recording.motions, found, strict=True)]
    )
    return np.linalg.norm(left - np.median(left, axis=0), axis=2).mean(axis=1)
