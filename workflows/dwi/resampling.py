"""Diffusion maps in other spaces: the templates', and that of the subject's microscopy."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.diffusion.models import SCALARS
from bmcr_app.io.bids.mri_outputs import sample_entities
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.spaces.reorient import MaskedResampler
from bmcr_app.spaces.routes import follow
from bmcr_app.workflows.dwi.interfaces import DwiMaps
from bmcr_app.workflows.engine import File, Inputs, Record, Results, ResumableInterface, Value
from bmcr_app.workflows.registration import Leg, Route, write_chain


def resampled_maps(maps: DwiMaps) -> DwiMaps:
    """Those that other spaces get: every scalar map, the tensor's main axis and its colour."""
    wanted = (*SCALARS, "v1", "colour")
    chosen = {model: {name: path for name, path in own.items() if name in wanted} for model, own in maps.items()}
    return {model: own for model, own in chosen.items() if own}


class _MapInputs(Inputs):
    baseline = File()
    mask = File()
    maps = Value(DwiMaps)
    names = Value(Names)


class _ResampleMaps(ResumableInterface):
    reads_sidecars = True

    class output_spec(Results):
        baseline = File()
        maps = Value(DwiMaps)

    def _write_all(
        self,
        inputs: Any,
        record: Record,
        resampler: MaskedResampler,
        xfm: Path,
        reference: Path,
        space: Mapping[str, str],
    ) -> dict[str, Any]:
        """`space` has the entities that name the new one."""
        maps: DwiMaps = {model: {} for model in inputs.maps}

        def write(native: Path, path: Path, volume: Volume) -> Path:
            keys = read_json(sidecar_of(native))
            return record.write_volume(path, volume, keys | self.about(keys["Description"], [native, xfm], reference))

        def write_map(model: str, name: str, volume: Volume) -> None:
            path = Output.DWI_MAP.path(inputs.names, model=model, param=name, **space)
            maps[model][name] = write(inputs.maps[model][name], path, volume)

        for model, files in inputs.maps.items():
            for name in filter(SCALARS.__contains__, files):
                write_map(model, name, resampler.scalar(nifti.read_volume(files[name])))

        fa = nifti.read_volume(inputs.maps["tensor"]["fa"])
        axis = nifti.read_volume(inputs.maps["tensor"]["v1"], components=True)
        axis = resampler.axis(axis.with_data(axis.data * fa.data[..., None]))
        write_map("tensor", "v1", axis)
        np.abs(axis.data, out=axis.data)  # in place, because a template's grid can be very large
        np.multiply(axis.data, resampler.scalar(fa).data[..., None], out=axis.data)
        write_map("tensor", "colour", axis)

        baseline = resampler.scalar(nifti.read_volume(inputs.baseline))
        return {
            "baseline": write(inputs.baseline, Output.DWI_REFERENCE.path(inputs.names, **space), baseline),
            "maps": maps,
        }


class ResampleDwiToTemplate(_ResampleMaps):
    """Resample the baseline and the maps into one output space. Directions turn with the warp."""

    version = 1

    class input_spec(_MapInputs):
        route = Value(Route)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        route, pair, mask = inputs.route, inputs.route.pair(), nifti.read_mask(inputs.mask)
        write_chain(self, record, inputs.names, {"dwi": mask.grid}, route, pair)
        resampler = MaskedResampler(mask, route.grid, pair.moving_to_fixed)
        xfm = inputs.names.xfm("dwi", route.space)
        return self._write_all(inputs, record, resampler, xfm, route.reference, {"space": route.space})


class ResampleDwiToMicroscopy(_ResampleMaps):
    """Resample the baseline and the maps onto the microscopy, on a grid no finer than their own."""

    version = 1
    title = "Warping the diffusion maps to the microscopy"

    class input_spec(_MapInputs):
        background = File(desc="the microscopy, which gives the grid")
        transforms = Value(Leg, desc="with the microscopy as the moving space")
        microscopy_names = Value(Names)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        mask = nifti.read_mask(inputs.mask)
        grid = nifti.read_grid(inputs.background).no_finer_than(float(mask.grid.spacing.min()))
        resampler = MaskedResampler(mask, grid, follow([inputs.transforms]).fixed_to_moving)
        sample = {
            key: value for key, value in sample_entities(inputs.microscopy_names).items() if key not in ("sub", "ses")
        }
        _, to_microscopy = inputs.transforms
        return self._write_all(inputs, record, resampler, to_microscopy, inputs.background, {"space": "2PE", **sample})
