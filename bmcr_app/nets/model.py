"""A network with all that is needed to use it, and its file: safetensors, which holds numbers and text, never code."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.io.files import FORMAT_VERSION, atomic, require_file
from bmcr_app.nets.settings import ARCHITECTURES, TASKS, Architecture, Task

if TYPE_CHECKING:
    from torch import Tensor

    from bmcr_app.core.geometry import Array
    from bmcr_app.nets.architectures import UNet
    from bmcr_app.nets.levels import Levels

MAX_MODEL_BYTES = 256 * 2**20
FROM_ZERO, FROM_DARK = "local-contrast-1", "local-contrast-2"
"""How brightness is counted, which is stored with the weights. Any other change to the planes needs a new name too."""
_MOST_FEATURES = 512
_KEY = "bmcr-app"
_FIX = "Give a file that bmcr train wrote, or leave the model out to use the bundled one."


@dataclass(frozen=True, eq=False)
class Model:
    """Pixels within `pixel_range_mm` reach the network as they are; others are binned or resampled into it.

    `threshold` is the probability from which a pixel is tracer, or a peak a cell. A `thorough` detector takes the
    mean of four views of an image, each turned by a quarter. A `safeguarded` tracer model is joined with the rule of
    `obvious.py`.
    """

    task: Task
    architecture: Architecture
    network: UNet
    pixel_range_mm: tuple[float, float]
    threshold: float = 0.5
    provenance: Mapping[str, Any] = field(default_factory=dict)
    thorough: bool = False
    normalisation: str = FROM_ZERO
    safeguarded: bool = False

    @property
    def finds_cells(self) -> bool:
        return self.task != "tracer"

    @property
    def subtracts_dark(self) -> bool:
        return self.normalisation == FROM_DARK

    def levels_for(self, given: Levels | None, tracer: Array, background: Array | None = None) -> Levels:
        """The levels as this model takes them: the given ones, or else those of this image."""
        from bmcr_app.nets.levels import estimate_levels, levels_from_zero

        if self.subtracts_dark:
            return given or estimate_levels(tracer, background)
        return replace(given, tracer_dark=0, background_dark=0) if given else levels_from_zero(tracer, background)

    def working_pixel_mm(self, pixel_mm: tuple[float, float]) -> tuple[float, float]:
        return self._working_size(pixel_mm[0]), self._working_size(pixel_mm[1])

    def _working_size(self, size: float) -> float:
        """Binning whole pixels keeps their noise independent, and gives what a camera that bins would have."""
        low, high = self.pixel_range_mm
        binned = size * math.ceil(low / size - 1e-9)
        return binned if self.subtracts_dark and binned <= high else min(max(size, low), high)


def new_model(task: Task, architecture: Architecture = "compact", *, seed: int = 0) -> Model:
    """Untrained. An axon is as thin as the optics allow at any pixel size, so tracer is seldom resampled."""
    import torch

    from bmcr_app.nets.architectures import build_network

    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        network = build_network(architecture, finds_cells=task != "tracer")
    if task == "tracer":
        return Model(task, architecture, network, (0.001, 0.008), normalisation=FROM_DARK, safeguarded=True)
    return Model(task, architecture, network, (0.002, 0.0032))


def shipped_model(task: Task) -> Path:
    """The path of the bundled weights for "tracer", "cells" or "retrograde"."""
    return Path(__file__).parents[1] / "resources" / "weights" / f"{task}.safetensors"


def write_tensors(path: Path, tensors: Mapping[str, Tensor], description: Mapping[str, Any]) -> None:
    from safetensors.torch import save

    text = json.dumps({**description, "FormatVersion": FORMAT_VERSION})
    with atomic(path) as temporary:
        temporary.write_bytes(save({name: one.cpu().contiguous() for name, one in tensors.items()}, {_KEY: text}))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    from safetensors import SafetensorError, safe_open

    require_file(path)
    if path.stat().st_size > MAX_MODEL_BYTES:
        raise DataError(f"{path} is larger than {MAX_MODEL_BYTES >> 20} MB, the limit for a model. {_FIX}")
    try:
        with safe_open(path, "pt") as stored:
            description = json.loads((stored.metadata() or {})[_KEY])
            version = int(description["FormatVersion"])
            tensors = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
    except SafetensorError:
        raise UnreadableError(
            f"{path} is damaged, or is not a safetensors file. PyTorch's .pt and .pth files are never opened, "
            f"because they can run code. {_FIX}"
        ) from None
    except (KeyError, TypeError, ValueError):
        raise DataError(f"{path} is not a model of bmcr-app. {_FIX}") from None
    if version > FORMAT_VERSION:
        raise DataError(f"{path} has format version {version}, from a newer bmcr-app. Upgrade to open it.")
    return tensors, description


def checksum(tensors: Mapping[str, Tensor]) -> int:
    """Safetensors notices a file cut short, but not one whose numbers have changed."""
    import zlib

    return zlib.crc32(b"".join(tensors[name].cpu().contiguous().numpy().tobytes() for name in sorted(tensors)))


def save_model(path: Path, model: Model) -> None:
    tensors = model.network.state_dict()
    description = {
        "Task": model.task,
        "Architecture": model.architecture,
        "PixelRangeMm": model.pixel_range_mm,
        "Normalisation": model.normalisation,
        "Threshold": model.threshold,
        "Thorough": model.thorough,
        "Safeguarded": model.safeguarded,
        "Provenance": model.provenance,
        "Checksum": checksum(tensors),
    }
    write_tensors(path, tensors, description)


def _network_of(task: Task, architecture: Architecture, tensors: Mapping[str, Tensor]) -> UNet:
    """Compact networks differ in the width of their coarsest level, which their weights show."""
    import torch

    from bmcr_app.nets.architectures import build_network

    coarse = min(tensors["narrow.0.weight"].shape[1], _MOST_FEATURES) if architecture == "compact" else None
    with torch.random.fork_rng([]):
        network = build_network(architecture, finds_cells=task != "tracer", coarse_features=coarse)
    network.load_state_dict(tensors)
    return network


def load_model(path: Path, task: Task) -> Model:
    """Load a trained U-Net from a safetensors file. No code in the file is run.

    Parameters
    ----------
    path : Path
        A file from `bmcr train`, or from `shipped_model`.
    task : {"tracer", "cells", "retrograde"}
        What the model is needed for. A detector of either kind of cell serves for the other.

    Returns
    -------
    Model

    Raises
    ------
    DataError
        If the file is damaged, is not a model, or was trained for another task.
    """
    tensors, stored = read_tensors(path)
    try:
        low, high = map(float, stored["PixelRangeMm"])
        threshold = float(stored["Threshold"])
        checks = {
            "Task": stored["Task"] in TASKS,
            "Architecture": stored["Architecture"] in ARCHITECTURES,
            "Normalisation": stored["Normalisation"] in (FROM_ZERO, FROM_DARK),
            "PixelRangeMm": 0.0005 <= low <= high <= 0.01,
            "Threshold": 0 < threshold < 1,
        }
        for key in (key for key, passed in checks.items() if not passed):
            raise DataError(f"{path} has the {key} {stored[key]!r}, which this bmcr-app cannot use. {_FIX}")
        if (stored["Task"] == "tracer") != (task == "tracer"):
            raise DataError(
                f"{path} is a model for {stored['Task']!r}, but one for {task!r} is needed here. "
                "bmcr segment takes the models of bmcr train tracer, and bmcr detect those of bmcr train cells."
            )
        network = _network_of(stored["Task"], stored["Architecture"], tensors)
        if checksum(tensors) != stored["Checksum"] or not all(one.isfinite().all() for one in tensors.values()):
            raise ValueError
        provenance = dict(stored["Provenance"])
    except (LookupError, TypeError, ValueError, RuntimeError):
        raise UnreadableError(f"{path} is damaged: its weights do not match their description. {_FIX}") from None
    return Model(
        stored["Task"],
        stored["Architecture"],
        network.eval(),
        (low, high),
        threshold,
        provenance,
        thorough=bool(stored.get("Thorough")),
        normalisation=stored["Normalisation"],
        safeguarded=bool(stored.get("Safeguarded")),
    )
