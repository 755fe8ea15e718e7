"""The compact U-Net in 8-bit integers, which an x86 CPU multiplies up to four times as fast as floats.

Each feature has a fixed step, found on one drawn image, so no result depends on what else is in its tile. Weights keep
to 7 bits: a CPU without VNNI adds pairs of products in 16 bits, and would otherwise overflow where the others do not.
"""

from __future__ import annotations

import platform
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import cv2
import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from bmcr_app.core.geometry import Array
from bmcr_app.nets.architectures import CompactUNet
from bmcr_app.nets.normalise import Levels, interleaved, tracer_planes

_LARGEST_WEIGHT = 62  # rounding may add one
_JOINED_ZERO = 96
_LARGEST_ERROR = 0.01  # in probability, on average over the probe; the shipped weights are off by about 0.002
_Extremes = dict[nn.Module, tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class _Code:
    """A byte b of feature f stands for (b - zero) × step[f]."""

    step: Tensor
    zero: int = 0


_INPUT = _Code(torch.tensor([8 / 170, 5.4 / 170] * 2), 85)  # contrasts from -4 to 8, logarithms from -2.7 to 5.4


@cache
def _probe() -> Array:
    """Planes of lines, spots and floods, from barely visible to saturated, with and without a second channel."""
    rng, side, planes = np.random.RandomState(0), 128, []  # NumPy promises never to change this generator
    for brightest in (0.3, 3, 30, 300):
        drawn = np.zeros((3, side, side), np.float32)
        for layer in drawn:
            for width in (20, 6, 3, 2, *[1] * 8):
                start = rng.randint(side, size=2)
                end = start + rng.randint(-40, 41, 2) * rng.randint(2)
                cv2.line(layer, start.tolist(), end.tolist(), rng.uniform(0.2, 1), width)
            layer[:] = cv2.GaussianBlur(layer, (0, 0), 0.7)
        label, artefacts, shadows = drawn
        tissue = (1 - shadows) * (1 + 0.3 * brightest * artefacts)
        image = np.stack([tissue + brightest * label, tissue]) * rng.lognormal(0, 0.03, (2, side, side))
        planes += [interleaved(tracer_planes(one.astype(np.float32), Levels(1, 1))) for one in (image, image[:1])]
    return np.stack(planes)


def _run_probe(network: CompactUNet) -> tuple[Array, _Extremes]:
    """The logits, and how far below and above zero each feature that enters a convolution goes."""
    extremes = {}

    def note(layer: nn.Module, inputs: tuple[Tensor]) -> None:
        extremes[layer] = -inputs[0].amin((0, 2, 3)), inputs[0].amax((0, 2, 3))

    hooks = [layer.register_forward_pre_hook(note) for layer in _convolutions(network)]
    with torch.no_grad():
        logits = network(torch.from_numpy(_probe()).permute(0, 3, 1, 2))
    for hook in hooks:
        hook.remove()
    return logits[:, 0].numpy(), extremes


def _convolutions(part: nn.Module) -> list[nn.Conv2d]:
    return [module for module in part.modules() if isinstance(module, nn.Conv2d)]


def _code(below: Tensor, above: Tensor, zero: int = 0) -> _Code:
    """Steps are rounded up to a coarse ladder, so that the last digits of a CPU's floats do not change them."""
    step = torch.maximum(above / (255 - zero), below / max(zero, 1))
    step = step.clamp(min=0.1 * float(step.median()) + 1e-6)
    return _Code(torch.exp2(torch.ceil(4 * torch.log2(step)) / 4), zero)


def _rounded(weight: Tensor) -> Tensor:
    """Each tap takes over the error of the one before, so that a kernel keeps its sum and smooth areas their value."""
    sums = weight.flatten(2).double().cumsum(2).round()
    return sums.diff(prepend=torch.zeros_like(sums[..., :1])).reshape(weight.shape).to(torch.int8).contiguous()


class _Layer:
    """A convolution from one code to another, or to floats. A code whose zero is 0 cuts off negatives: the ReLU."""

    def __init__(self, layer: nn.Conv2d, source: _Code, target: _Code | None) -> None:
        weight, bias = layer.weight * source.step[:, None, None], layer.get_parameter("bias").data
        if target:
            weight, bias = weight / target.step[:, None, None, None], bias / target.step
        scales = weight.abs().amax((1, 2, 3)).clamp(min=1e-12) / _LARGEST_WEIGHT
        whole, zeros = _rounded(weight / scales[:, None, None, None]), torch.zeros(len(scales), dtype=torch.long)
        geometry = list(layer.stride), list(layer.padding), [1, 1], 1
        packed = torch.ops.onednn.qconv_prepack(whole, scales, 1.0, source.zero, *geometry, None)
        output = (1.0, target.zero, None) if target else (1.0, 0, torch.float32)
        self._arguments = 1.0, source.zero, packed, scales, zeros, bias, *geometry, *output, "none", [], ""

    def __call__(self, features: Array) -> Array:
        batch = torch.from_numpy(features)[None].permute(0, 3, 1, 2)
        return torch.ops.onednn.qconv_pointwise(batch, *self._arguments)[0].permute(1, 2, 0).numpy()


def _input_bytes(planes: Array) -> Array:
    scaled = zip(np.moveaxis(planes, -1, 0), (1 / _INPUT.step).tolist(), strict=True)
    return cv2.merge([cv2.addWeighted(one, scale, one, 0, _INPUT.zero, dtype=cv2.CV_8U) for one, scale in scaled])


def _joined(skip: Array, coarse: Array) -> Array:
    """Add each coarse pixel to the four of `skip` that it covers, in place."""
    doubled, paired_rows = coarse.repeat(2, axis=1).reshape(len(coarse), -1), skip.reshape(len(coarse), -1)
    for rows in np.hsplit(paired_rows, 2):  # the even ones, then the odd ones
        cv2.add(rows, doubled, rows)
    return paired_rows.reshape(skip.shape)


class IntegerUNet:
    """Maps planes (rows, columns, 4) to logits (rows, columns), as `CompactUNet.forward` does."""

    def __init__(self, network: CompactUNet, extremes: _Extremes) -> None:
        levels, narrow, up = [*map(_convolutions, network.down)], *map(_convolutions, (network.narrow, network.up))
        down = [layer for level in levels for layer in level]
        codes = {layer: _code(*span, _JOINED_ZERO if layer in up else 0) for layer, span in extremes.items()}
        codes[down[0]] = _INPUT
        for joined, level in zip(up, levels[:0:-1], strict=True):  # a skip is added as bytes, so both share a step
            step = torch.maximum(codes[joined].step, codes[level[0]].step)
            codes[joined], codes[level[0]] = _Code(step, _JOINED_ZERO), _Code(step)
        order = [*down, *(layer for pair in zip(narrow, up, strict=True) for layer in pair), network.head]
        layers = {one: _Layer(one, codes[one], codes[following]) for one, following in pairwise(order)}
        self._down = [[layers[one] for one in level] for level in levels]
        self._up = [(layers[first], layers[second]) for first, second in zip(narrow, up, strict=True)]
        self._head = _Layer(network.head, codes[network.head], None)

    def __call__(self, planes: Array) -> Array:
        x = _input_bytes(planes)
        skips = []
        for level in self._down:
            for layer in level:
                x = layer(x)
            skips.append(x)
        for (narrow, up), skip in zip(self._up, skips[-2::-1], strict=True):
            x = up(_joined(skip, narrow(x)))
        quads, logits = self._head(x).view(np.float64), np.empty(planes.shape[:2], np.float32)
        pairs = logits.view(np.float64)  # the two logits of a row move as one
        cv2.split(quads, [pairs[::2], pairs[1::2]])
        return logits


def in_integers(network: CompactUNet) -> IntegerUNet | None:
    """For a network that `for_inference` has folded. None where integers are not to be had, or do not agree."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return None
    expected, extremes = _run_probe(network)
    try:
        integers = IntegerUNet(network, extremes)
        logits = np.stack([integers(planes) for planes in _probe()])
    except (AttributeError, RuntimeError):  # PyTorch's versions and builds differ in these operators
        return None
    return integers if np.abs(expit(logits) - expit(expected)).mean() < _LARGEST_ERROR else None
