"""Paths from the white matter to the pia, along the gradient of Laplace's equation (Jones et al. 2000)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.cortex.borders import Borders
from bmcr_app.cortex.laplace import gradient, solve_laplace
from bmcr_app.cortex.lattice import extend, interpolate, lengths, unit

CHUNK = 8192
_STEP = 0.6
_LONGEST = 3.0
"""In typical thicknesses, each way."""
_STRENGTH, _ABOVE_FLOOR, _BELOW_PIA = 3, 4, 5


@dataclass(frozen=True, eq=False)
class LaplaceField:
    """The solved cortex of one hemisphere.

    `field` holds at each voxel the direction to the pia (3), the gradient's strength, and the two levels of `borders`.
    """

    borders: Borders
    potential: Array
    field: Array


@dataclass(frozen=True, eq=False)
class Paths:
    """Polylines (n, steps, 3) in voxel indices. One that has ended repeats its last point.

    `length` and `volume` (n, steps) accumulate along them; the volume is that of a thin tube, in its own unit.
    """

    points: Array
    length: Array
    volume: Array
    arrived: Array


def solve_flow(borders: Borders) -> LaplaceField:
    """Solve Laplace's equation between the white matter, at 0, and the pia, at 1.

    Parameters
    ----------
    borders
        One hemisphere's boundaries. The edge of the sheet has a Neumann condition of no flux.

    Returns
    -------
    The potential, and its gradient, along which streamlines are traced.

    References
    ----------
    Jones et al. (2000), Human Brain Mapping 11: 12–32.
    """

    def reach(voxels: Array, neighbours: Array) -> Array:
        here, there = (
            np.where(borders.floor.take(neighbours), borders.above_floor.take(at), borders.below_pia.take(at))
            for at in (voxels, neighbours)
        )
        return np.clip(here / np.maximum(here - there, 1e-6), 0.05, 1)

    fixed = np.where(borders.floor, 0, np.where(borders.wall, np.nan, 1)).astype(np.float32)
    potential = solve_laplace(borders.cortex, fixed, reach)
    slope = gradient(potential, borders.cortex, reach)
    field = np.zeros((*potential.shape, 6), np.float32)
    field[borders.cortex, :4] = np.column_stack([unit(slope), lengths(slope)])
    # In a thin sulcus the directions of the two banks cancel, and a path stops rather than crosses.
    extend(field, borders.cortex, 3)
    field[..., _ABOVE_FLOOR], field[..., _BELOW_PIA] = borders.above_floor, borders.below_pia
    return LaplaceField(borders, potential, field)


def in_cortex(flow: LaplaceField, indices: Array) -> Array:
    """Whether points lie between the floor and the pia."""
    here = interpolate(flow.field, indices)
    near = interpolate(flow.borders.cortex[..., None].astype(np.float32), indices)[:, 0] > 0.1
    return near & (here[:, _ABOVE_FLOOR] > 0) & (here[:, _BELOW_PIA] > 0)


def trace(flow: LaplaceField, starts: Array, *, upward: bool) -> Paths:
    """Trace streamlines from voxel indices (n, 3) to the pia or to the white matter, by the midpoint rule."""
    level, stride = (_BELOW_PIA, _STEP) if upward else (_ABOVE_FLOOR, -_STEP)
    most = int(_LONGEST * flow.borders.typical_thickness_mm / flow.borders.grid.spacing[0] / _STEP) + 4
    state = np.zeros((len(starts), 5), np.float32)  # position, length, volume
    state[:, :3] = starts
    history = [state.copy()]
    arrived = np.zeros(len(starts), bool)
    active, at = np.arange(len(starts)), state[:, :3].copy()
    here = interpolate(flow.field, at)
    while len(active) and len(history) <= most:
        middle = interpolate(flow.field, at + stride / 2 * unit(here[:, :3]))
        move = stride * unit(middle[:, :3])
        there = interpolate(flow.field, at + move)
        crossed = there[:, level] <= 0
        share = np.where(crossed, here[:, level] / np.maximum(here[:, level] - there[:, level], 1e-6), 1).clip(0, 1)
        stalled = np.einsum("ij,ij->i", unit(here[:, :3]), there[:, :3]) < 0.4
        at = at + move * share[:, None]
        state[active, :3] = at
        state[active, 3] += _STEP * share
        # The flux through a tube is constant, so its cross-section is inverse to the gradient.
        state[active, 4] += _STEP * share / np.maximum(middle[:, _STRENGTH], 0.02 / most)
        history.append(state.copy())
        going = ~crossed & ~stalled
        arrived[active[~going]] = (crossed | upward | (there[:, level] < 0.4))[~going]
        active, at, here = active[going], at[going], there[going]
    steps = np.stack(history, axis=1)
    return Paths(steps[..., :3], steps[..., 3], steps[..., 4], arrived)


def columns(flow: LaplaceField, points: Array, depths: Array, *, equivolume: bool = False) -> Array:
    """World positions (n, depths, 3) along the path through each world point; NaN where it has none."""
    grid = flow.borders.grid
    result = np.full((len(points), len(depths), 3), np.nan, np.float32)
    indices = grid.to_index(points)
    usable = np.flatnonzero(in_cortex(flow, indices))
    for first in range(0, len(usable), CHUNK):
        rows = usable[first : first + CHUNK]
        down, up = (trace(flow, indices[rows], upward=upward) for upward in (False, True))
        below, above = (down.volume, up.volume) if equivolume else (down.length, up.length)
        along = np.hstack([below[:, -1:] - below[:, :0:-1], below[:, -1:] + above]).astype(float)
        line = np.hstack([down.points[:, :0:-1], up.points]).reshape(-1, 3)
        # One interpolation serves every path, when each is given its own stretch of the axis.
        lane = 2.0 * np.arange(len(rows))[:, None]
        known = (along / np.maximum(along[:, -1:], 1e-9) + lane).ravel()
        found = np.stack([np.interp(depths + lane, known, values) for values in line.T], axis=-1)
        whole = down.arrived & up.arrived & (down.length[:, -1] + up.length[:, -1] > 0.5)
        result[rows[whole]] = grid.to_world(found[whole])
    return result
