"""Records as bmcr-app 0.1.0 wrote them. This is frozen: it must go on computing what that release computed.

Such a record has one digest, of the release, the text of the step's source and the step's inputs. With the digests of
the source as constants it can be computed again, which tells whether the inputs are still the same.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.io.files import read_json
from bmcr_app.workflows.engine.fingerprints import ManyFiles, content_digest, size_and_time

_SERIES = "0.1"
_SOURCES = {
    "comparison.compare": "f566d8c3e5c39e0b2ec55b32285cee2bb3edd251",
    "comparison.measures": "831c1c94f5125e49e1c574a2b63fb7526d6b4c7f",
    "group": "5ee16027b2ec9fff3403448eda8334c406cf28f6",
    "hardi": "ef9105b79dde5b84bc9ca5d08c15d1e878fabc28",
    "steps.agreement": "40abf36b2313f48fe7d829335a05fcbad3e0954e",
    "steps.anatomy": "b8c48c4769b017c3d82e415750ba347115c0cf7f",
    "steps.averaging": "4e4c860c18748b22d83e127fdc225f4e6b725ba9",
    "steps.bold_combining": "c44589b7cc47eaa8966b5e5e2715104fb6090f0d",
    "steps.bold_preparing": "9764a457879c355de8b9f5bc0270455469361fb6",
    "steps.bold_registering": "1da07826761e79007d1f9352b19f226ae393d420",
    "steps.bold_results": "0f7db280814193435b76e9d46dae3f29b52e3840",
    "steps.cells_mapping": "b51d29a20d26021f7f95df9a2e74c85a04e013aa",
    "steps.cells_mbca": "15a1ca371f44fa8b23c66dcf24a7681068d03fd8",
    "steps.cells_placing": "d60d72811eb5c250cbf21174d94df59b7acb4191",
    "steps.cells_plots": "3ecced06d22d7baafe29965b163282892810f941",
    "steps.connectome": "4dc05ce28af8e0a0a0a87b75b3120089a899c766",
    "steps.diffusion": "1b9d1088d5c5c2f2b44d8f769a6e02ab6c63492a",
    "steps.diffusion_spaces": "82752e6ebe9d699e66edeed096c7c90836dcaab7",
    "steps.flatmaps": "1ee9397da205728ba8440fb5727158568dc0aaa5",
    "steps.full_resolution": "17e14a9dcc8653a008b1bedfd20e1ebeff223d1f",
    "steps.histology_placing": "87c49945c5e24774fab4f69511528db86a7d3e4f",
    "steps.histology_reading": "f3d64ac12b755924997246adc41fa021355e4a9e",
    "steps.histology_registering": "d436325d63e28477d735451be500e66f39778cdc",
    "steps.histology_stores": "f2462ee5d7b94979cb6a07a7cbd68bda1e704d83",
    "steps.histology_volumes": "6813313935bd668129a4c17d51ebf86bf31d989f",
    "steps.locating": "0bba5c8d3e4633c3181de49858e5bec46d692493",
    "steps.mapping": "78a88cca335ab31f8814a93f405bd4aa7d5ea00d",
    "steps.own_atlases": "800bba85954151dfd272e47f6f21a24975197a61",
    "steps.registering": "a22be4ae87dd0e32ba1c561ad871336dc9f5ae30",
    "steps.reporting": "1d2950174f228744a2ec0f58ff44fc4e5eefba32",
    "steps.segmenting": "5f3c305558900388298cd014a8a3a5a69cb223cb",
    "steps.stitching": "63d09d0935f9ebc37611fce9182b2f4a8b6b6441",
    "steps.streamlines": "9f3d65009ee6376b595b42df1d36f64b2755c077",
    "steps.surveying": "04730073801cf0d021d904b1cdb8227e4b08268f",
}
_SETTINGS = (
    "channels method mean_range sample_tiles",
    "crop_um refine max_shift_um",
    "engine transform metric search_poses smoothness effort landmark_weight working_spacing_mm max_working_voxels",
    "enabled denoise unring align bias fix_gradients",
    "tissue models multi_tissue neurite_diffusivity free_diffusivity",
    "method streamlines min_length_mm max_length_mm cutoff global_iterations template_spacing_um tracer_threshold "
    "least_share smoothing_um",
    "hemisphere pixels_across smoothing_rounds stiffness plane_search_mm retrograde_model",
    "iterations tolerance spacing_um",
)
"""The keys of those config tables on which costly steps depended."""


def settings(table: Any) -> dict[str, Any]:
    """A config table as it was then: without keys that were added since, as long as they have their defaults."""
    values, defaults = vars(table), vars(type(table)())
    keys = next((keys.split() for keys in _SETTINGS if values.keys() >= set(keys.split())), values)
    return {key: value for key, value in values.items() if key in keys or value != defaults[key]}


def _canonical(value: Any) -> Any:
    if isinstance(value, ManyFiles):
        return fingerprint([(os.fspath(file).rpartition(os.sep)[2], size_and_time(file)) for file in value.paths])
    if dataclasses.is_dataclass(value):
        return {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
    if isinstance(value, Path):
        return content_digest(value)
    if isinstance(value, np.ndarray) and value.size > 16:
        return [value.shape, hashlib.sha1(value.tobytes()).hexdigest()]
    return value.tolist() if hasattr(value, "tolist") else list(value)


def fingerprint(*ingredients: Any) -> str:
    return hashlib.sha1(json.dumps(ingredients, default=_canonical, sort_keys=True).encode()).hexdigest()


class ReleasedRecord:
    """A record of that release, and the questions that decide whether its outputs can be kept."""

    def __init__(self, path: Path, stored: Mapping[str, Any]) -> None:
        self.path, self._stored = path, stored
        self.gained: list[Path] = []
        """Files that were written then, but are counted among the step's outputs only today."""

    @property
    def digest(self) -> str:
        return self._stored["Digest"]

    @property
    def facts(self) -> dict[str, Any]:
        return self._stored.get("Facts", {})

    @property
    def outputs(self) -> dict[Path, list[int]]:
        named = self._stored.get("Outputs", {})
        return {Path(os.path.normpath(self.path.parent / name)): stamp for name, stamp in named.items()}

    def digests(self, *steps: str) -> list[str | None]:
        """Those of other steps' records in the same folder. A step that has been redone since has none."""
        paths = (self.path.with_name(f"{step}.json") for step in steps)
        return [read_json(path).get("Digest") if path.is_file() else None for path in paths]

    def made_from(self, *ingredients: Any) -> bool:
        """Whether these are what the released step gave to its `is_current`."""
        plain = json.loads(json.dumps(ingredients, default=_canonical, sort_keys=True))
        texts = (json.dumps([_SERIES, source, *plain]) for source in _SOURCES.values())
        return any(hashlib.sha1(text.encode()).hexdigest() == self._stored["Fingerprint"] for text in texts)

    def is_intact(self) -> bool:
        """Whether the outputs are as they were left. In a copy, sidecars and shards are known by their size alone."""
        now = {path: size_and_time(path) for path in self.outputs}
        if now == self.outputs:
            return True
        if any(not now[path] or not stamp or now[path][0] != stamp[0] for path, stamp in self.outputs.items()):  # type: ignore[index]
            return False
        digested = [(path.name, path) for path in now if path.suffix not in (".json", "")]
        stand_ins = (None, self._stored["Fingerprint"])
        return any(fingerprint(self.facts, digested, bulk) == self._stored["Digest"] for bulk in stand_ins)
