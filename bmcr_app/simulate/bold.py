"""BOLD runs of a known brain: a block task that drives one area, and rest with networks of areas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import FORMAT_VERSION, write_json
from bmcr_app.io.images.volume_series import write_series
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.simulate.microscope import look_up
from bmcr_app.simulate.phantom import Phantom
from bmcr_app.simulate.warp import KnownWarp

_STEP_S = 0.05
_BRIGHTNESS = 1000


@dataclass(frozen=True)
class Scanner:
    """`slab` is a number of slices, tilted by `tilt_degrees` about the left-right axis; 0 covers the brain.

    `voxel_mm` of 0 is a 26th of the brain's length. `motion` is in voxels and `noise` a share of the brightness.
    """

    volumes: int = 120
    repetition_s: float = 2.0
    voxel_mm: float = 0.0
    slab: int = 0
    tilt_degrees: float = 0.0
    motion: float = 0.3
    noise: float = 0.015


@dataclass(frozen=True, eq=False)
class BoldSource:
    """A mask in the template, and its change of signal in each volume as a share of the brightness."""

    place: Volume
    course: Array


@dataclass(frozen=True, eq=False)
class Recording:
    """`motions` take a point of the head at rest to its place in each volume. `pose` takes it to the anatomy."""

    series: Volume
    motions: Array
    pose: Array


def _haemodynamics(activity: Array, scanner: Scanner) -> Array:
    """Two damped stages in a row, which peak after 3 s and then dip. Read in the middle of each volume."""
    times = np.arange(0, 30, _STEP_S)
    kernel = np.convolve(np.exp(-0.42 * times) * np.sin(0.55 * times), np.exp(-times / 1.2))[: len(times)]
    flow = np.convolve(activity, kernel / kernel.sum())
    return flow[np.rint((np.arange(scanner.volumes) + 0.5) * scanner.repetition_s / _STEP_S).astype(int)]


def _clock(scanner: Scanner) -> Array:
    return np.arange(0, scanner.volumes * scanner.repetition_s, _STEP_S)


def blocks(scanner: Scanner, block_s: float = 16.0) -> tuple[Array, Array]:
    """Onsets of blocks that alternate with as much rest, and the response, which reaches about 1."""
    onsets = np.arange(block_s, scanner.volumes * scanner.repetition_s - block_s, 2 * block_s)
    since = _clock(scanner)[:, None] - onsets
    return onsets, _haemodynamics(((since >= 0) & (since < block_s)).any(axis=1), scanner)


def fluctuation(rng: np.random.Generator, scanner: Scanner) -> Array:
    """Spontaneous activity, with a standard deviation of 1."""
    course = _haemodynamics(rng.standard_normal(len(_clock(scanner))), scanner)
    return (course - course.mean()) / course.std()


def areas_of(anatomy: Phantom, ids: Sequence[int], hemisphere: str = "LR") -> Volume:
    right = anatomy.areas.grid.points()[..., 0] >= anatomy.midline
    return anatomy.areas.with_data(
        np.isin(anatomy.areas.data, ids) & np.where(right, "R" in hemisphere, "L" in hemisphere)
    )


def _rigid(turn: Array, shift: Array, centre: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
    matrix[:3, 3] = centre + shift - matrix[:3, :3] @ centre
    return matrix


def _field_of_view(brain: Array, through: Array, voxel_mm: float, scanner: Scanner) -> Grid:
    """Axes run L, A, S before the tilt."""
    axes = Rotation.from_euler("x", scanner.tilt_degrees, degrees=True).as_matrix() * (-1, 1, 1)
    low, high = (bound(brain @ axes, axis=0) for bound in (np.min, np.max))
    shape, middle = np.ceil((high - low) / voxel_mm).astype(int) + 6, (low + high) / 2
    if scanner.slab:
        shape[2], middle[2] = scanner.slab, (through @ axes)[2]
    affine = np.eye(4)
    affine[:3, :3] = axes * voxel_mm
    affine[:3, 3] = axes @ (middle - voxel_mm * (shape - 1) / 2)
    return Grid(tuple(shape.tolist()), affine)


def _head_motion(rng: np.random.Generator, count: int, size_mm: float, radius_mm: float, centre: Array) -> Array:
    """A slow wander, and one jerk three times as large from which the head returns."""
    path = ndimage.gaussian_filter1d(rng.standard_normal((count, 6)).cumsum(axis=0), 2, axis=0)
    path = (path - path.mean(axis=0)) / np.ptp(path, axis=0)
    path[2 * count // 3] += 3 * rng.choice([-1, 1], 6) / 6**0.5
    return np.array([_rigid(size_mm / radius_mm * row[3:], size_mm * row[:3], centre) for row in path])


def _noise(rng: np.random.Generator, shape: tuple[int, ...], scanner: Scanner) -> Array:
    """Physiology, which is smooth in space and in time, and a slow drift."""
    memory = np.exp(-scanner.repetition_s / 3)
    rough = ndimage.gaussian_filter(rng.standard_normal((*shape, scanner.volumes + 20), "f4"), (0.7, 0.7, 0.7, 0))
    smooth = signal.lfilter([1], [1, -memory], rough)[..., 20:]
    return scanner.noise * (0.5 * smooth / smooth.std() + np.linspace(-1, 1, scanner.volumes) ** 2)


def record(
    rng: np.random.Generator, anatomy: Phantom, warp: KnownWarp, sources: Sequence[BoldSource], scanner: Scanner
) -> Recording:
    """The head lies a little otherwise than in the structural scan. A slab passes through the first source."""
    brain = warp.to_subject(anatomy.brain.grid.to_world(np.argwhere(anatomy.brain.data)[::23]))
    centre, length = brain.mean(axis=0), float(np.ptp(brain, axis=0).max())
    voxel = scanner.voxel_mm or length / 26
    aim = sources[0].place if sources else anatomy.brain
    grid = _field_of_view(brain, warp.to_subject(aim.grid.to_world(np.argwhere(aim.data).mean(axis=0))), voxel, scanner)
    pose = _rigid(np.radians(rng.uniform(-3, 3, 3)), rng.uniform(-0.02, 0.02, 3) * length, centre)

    # The head at rest on a finer and wider grid, blurred as the scanner sees it.
    finer = np.array([[0.5, 0, 0, -3], [0, 0.5, 0, -3], [0, 0, 0.5, -3], [0, 0, 0, 1]])
    fine = Grid(tuple(2 * n + 11 for n in grid.shape), grid.affine @ finer)
    places = warp.to_template(fine.points() @ pose[:3, :3].T + pose[:3, 3])
    tissue = look_up(anatomy.mri, places) ** 0.6
    layers = [tissue, *(tissue * look_up(source.place, places) for source in sources)]
    layers = [ndimage.gaussian_filter(layer, 0.9) for layer in layers]

    motions, points = _head_motion(rng, scanner.volumes, scanner.motion * voxel, length / 3, centre), grid.points()
    data = np.empty((*grid.shape, scanner.volumes), np.float32)
    for t, back in enumerate(np.linalg.inv(motions)):
        head = layers[0] + sum(source.course[t] * layer for source, layer in zip(sources, layers[1:], strict=True))
        data[..., t] = look_up(Volume(head, fine.affine), points @ back[:3, :3].T + back[:3, 3])
    data *= (1 + 0.3 * (points[..., 2:] - centre[2]) / length) * (1 + _noise(rng, grid.shape, scanner))
    data = np.hypot(data + rng.normal(0, scanner.noise, data.shape), rng.normal(0, scanner.noise, data.shape))
    return Recording(Volume(np.rint(_BRIGHTNESS * data).astype(np.int16), grid.affine), motions, pose)


def write_run(names: Names, task: str, series: Volume, scanner: Scanner, onsets: Sequence[float] = ()) -> None:
    path, volumes = names.path("func", "bold.nii.gz", task=task), np.moveaxis(series.data, 3, 0)
    write_series(path, series.grid, len(volumes), volumes, seconds=scanner.repetition_s)
    write_json(names.path("func", "bold.json", task=task), {"TaskName": task, "RepetitionTime": scanner.repetition_s})
    if len(onsets):
        rows = [(onset, (onsets[1] - onsets[0]) / 2, task) for onset in onsets]
        write_table(names.path("func", "events.tsv", task=task), ("onset", "duration", "trial_type"), rows)


def simulate_bold(rng: np.random.Generator, names: Names, anatomy: Phantom, warp: KnownWarp) -> None:
    """A resting run and a task run for the subject that `names` has, and their truth in `derivatives/truth`."""
    scanner = Scanner()
    ids, sizes = np.unique(anatomy.areas.data[anatomy.cortex.data & (anatomy.areas.data > 0)], return_counts=True)
    ranked = ids[np.argsort(-sizes, kind="stable")].tolist()
    touched = (index for index in ranked if anatomy.names.get(index) in ("Somatosensory", "S1", "A3b"))
    networks, active = [ranked[0:6:2], ranked[1:6:2]], next(touched, ranked[len(ranked) // 4])
    courses = [fluctuation(rng, scanner) for _ in networks]
    sources = [
        BoldSource(areas_of(anatomy, ids), 0.015 * course) for ids, course in zip(networks, courses, strict=True)
    ]
    write_run(names, "rest", record(rng, anatomy, warp, sources, scanner).series, scanner)
    onsets, course = blocks(scanner)
    sources = [BoldSource(areas_of(anatomy, [active], "L"), 0.03 * course)]
    write_run(names, "touch", record(rng, anatomy, warp, sources, scanner).series, scanner, onsets.tolist())
    truth = {"Template": anatomy.name, "Networks": networks, "ActiveArea": active, "ActiveHemisphere": "L"}
    path = Names(names.root / "derivatives" / "truth", names.entities).path("func", "truth.json")
    write_json(
        path, {**truth, "ActivePercent": 3, "NetworkCourses": np.round(courses, 4), "FormatVersion": FORMAT_VERSION}
    )
