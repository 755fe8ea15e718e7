"""What the two-photon steps take, on one core at about 2 GHz. tests/benchmarks/test_sections.py checks them."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

from bmcr_app.core.geometry import Grid
from bmcr_app.cortex.files import store
from bmcr_app.io.images import nifti
from bmcr_app.io.images.shards import SHARD
from bmcr_app.spaces.templates import Template
from bmcr_app.stpt.sums import native_grid
from bmcr_app.workflows.engine import Cost

GB_PER_PIXEL = 1.1e-9  # compressed, with the pyramid


def section_cost(canvas: Grid, ns_per_pixel: float, model: Path | None = None) -> Cost:
    """For a step that holds a row of compressed shards, or a block, and perhaps a network."""
    _, rows, columns = canvas.shape
    cost = Cost(0.03 + rows * columns * ns_per_pixel * 1e-9, 0.6 + min(rows, SHARD) * columns * 8e-9)
    return replace(cost, mem_gb=cost.mem_gb + 0.4, gpu=True) if model else cost


def flatmap_cost(template: Template, ns_per_voxel: float) -> Cost:
    """For a step that works through the stacks of each hemisphere in turn."""
    voxels = [math.prod(nifti.read_grid(files.forward).shape) for files in store.hemispheres(template).values()]
    return Cost(0.5 + sum(voxels) * ns_per_voxel * 1e-9, 0.4 + max(voxels) * 60e-9, disk_gb=sum(voxels) * 1e-9)


def volume_cost(canvas: Grid, ns_per_voxel: float, copies: float, written: float = 1) -> Cost:
    """For a step that holds so many copies of a 50 µm volume, and writes so many."""
    voxels = math.prod(native_grid(canvas).shape)
    return Cost(0.3 + voxels * ns_per_voxel * 1e-9, 0.4 + voxels * copies * 4e-9, disk_gb=voxels * written * 3e-9)


def space_cost(canvas: Grid, grid: Grid, ns_per_voxel: float, copies: float, held: float, written: float) -> Cost:
    """For a step that brings 50 µm volumes onto a template's `grid`.

    It holds so many `copies` of them, has so many of the grid's size `held`, and leaves so many `written`.
    """
    own, voxels = volume_cost(canvas, 0, copies, 0), math.prod(grid.shape)
    seconds = own.seconds + max(voxels, math.prod(native_grid(canvas).shape)) * ns_per_voxel * 1e-9
    return Cost(seconds, own.mem_gb + voxels * held * 4e-9, disk_gb=voxels * written * 3e-9)
