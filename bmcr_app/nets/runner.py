"""Run a network over tiles: one by one on a CPU, in mixed-precision batches on a GPU."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
import torch

from bmcr_app.core.device import backend_of, is_out_of_gpu_memory
from bmcr_app.core.errors import BmcrError
from bmcr_app.core.geometry import Array
from bmcr_app.nets.architectures import CompactUNet, UNet, for_inference
from bmcr_app.nets.integer import in_integers
from bmcr_app.nets.normalise import interleaved

_GPU_IN_USE = threading.Lock()
"""A process's threads take turns, so that the GPU holds one batch's features at a time."""


class Runner:
    """`batch` halves whenever the GPU runs out of memory, and stays there. `integers` is for a CPU."""

    def __init__(self, network: UNet, device: str, *, integers: bool = False) -> None:
        self.device = device
        self.network = for_inference(network, device)
        self.batch = 1 if device == "cpu" else 16
        self.integers = None
        if integers and device == "cpu" and isinstance(self.network, CompactUNet):
            self.integers = in_integers(self.network)

    def __call__(self, tiles: Sequence[Array], views: int = 1) -> list[Array]:
        """Logits (rows, columns) for each tile of planes (rows, columns, 4), averaged over `views` quarter turns."""
        if views == 1:
            return self._batched(tiles)
        turned = [self._batched([np.rot90(tile, turn) for tile in tiles]) for turn in range(views)]
        upright = [[np.rot90(one, -turn) for one in logits] for turn, logits in enumerate(turned)]
        return [np.mean(same, axis=0) for same in zip(*upright, strict=True)]

    def _batched(self, tiles: Sequence[Array]) -> list[Array]:
        if self.integers:
            return [self.integers(tile) for tile in tiles]
        logits: dict[int, Array] = {}
        while waiting := [i for i in range(len(tiles)) if i not in logits]:
            chosen = [i for i in waiting if tiles[i].shape == tiles[waiting[0]].shape][: self.batch]
            try:
                planes = [interleaved(tiles[i]) for i in chosen]
                batch = np.stack(planes) if len(planes) > 1 else planes[0][None]
                logits.update(zip(chosen, self._forward(batch), strict=True))
            except RuntimeError as error:
                if not is_out_of_gpu_memory(error):
                    raise
                if len(chosen) == 1:
                    raise BmcrError("The GPU has no memory for even one tile. Free it, or use --device cpu.") from None
                self.batch = len(chosen) // 2
        return [logits[i] for i in range(len(tiles))]

    def _forward(self, planes: Array) -> Array:
        on_gpu = self.device != "cpu"
        turn = _GPU_IN_USE if on_gpu else nullcontext()
        with turn, torch.inference_mode(), torch.autocast(backend_of(self.device), enabled=on_gpu):
            logits = self.network(torch.from_numpy(planes).to(self.device).permute(0, 3, 1, 2))
            return logits[:, 0].float().cpu().numpy()
