"""The two U-Nets. Each maps (batch, 4, rows, columns) to logits of the same size, for sides divisible by `STRIDE`.

`reach` is how far, in pixels, the edge of a tile can be felt inside it.
"""

from __future__ import annotations

import copy
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval

INPUTS = 4
STRIDE = 8


class Convolution(nn.Sequential):
    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1, padding: int = 1) -> None:
        convolution = nn.Conv2d(inputs, outputs, size, stride, padding, bias=False)
        super().__init__(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class UNet(nn.Module):
    reach: int


class CompactUNet(UNet):
    """Works at half resolution throughout, and unfolds each result into 2 × 2 pixels at the end.

    The strided stem is a pixel unshuffle and a convolution in one. Skip connections add, which halves the decoder.
    """

    reach = 32

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.down = nn.ModuleList(
            [
                nn.Sequential(Convolution(INPUTS, fine, 4, stride=2), Convolution(fine, fine)),
                nn.Sequential(Convolution(fine, middle, 2, stride=2, padding=0), Convolution(middle, middle)),
                nn.Sequential(
                    Convolution(middle, coarse, 2, stride=2, padding=0),
                    Convolution(coarse, coarse),
                    Convolution(coarse, coarse),
                ),
            ]
        )
        self.narrow = nn.ModuleList([nn.Conv2d(coarse, middle, 1), nn.Conv2d(middle, fine, 1)])
        self.up = nn.ModuleList([Convolution(middle, middle), Convolution(fine, fine)])
        self.head = nn.Conv2d(fine, 4, 1)
        nn.init.constant_(self.get_parameter("head.bias"), -3.0)  # most pixels are background

    def _join(self, coarse: Tensor, skip: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return functional.interpolate(coarse, scale_factor=2.0).add_(skip)
        skip.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).add_(coarse[:, :, :, None, :, None])  # without the large copy
        return skip

    def forward(self, x: Tensor) -> Tensor:
        skips = []
        for level in self.down:
            x = level(x)
            skips.append(x)
        for narrow, up, skip in zip(self.narrow, self.up, skips[-2::-1], strict=True):
            x = up(self._join(narrow(x), skip))
        batch, _, rows, columns = x.shape
        quads = self.head(x).permute(0, 2, 3, 1).unflatten(3, (2, 2))  # pixel_shuffle is five times slower
        return quads.transpose(2, 3).reshape(batch, 1, 2 * rows, 2 * columns)


class PaperUNet(UNet):
    """MarmoNet's figure 22: unpadded convolutions, 64 to 512 features, batch normalisation and dropout."""

    reach = 56

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()

        def pair(inputs: int, outputs: int) -> nn.Module:
            return nn.Sequential(Convolution(inputs, outputs, padding=0), Convolution(outputs, outputs, padding=0))

        self.down = nn.ModuleList(pair(*step) for step in pairwise((INPUTS, *widths)))
        self.dropout = nn.Dropout(0.25)
        self.widen = nn.ModuleList(nn.ConvTranspose2d(*step, 2, stride=2) for step in pairwise(widths[::-1]))
        self.up = nn.ModuleList(pair(*step) for step in pairwise(widths[::-1]))
        self.head = nn.Conv2d(widths[0], 1, 1)
        nn.init.constant_(self.get_parameter("head.bias"), -3.0)

    def unpadded(self, x: Tensor) -> Tensor:
        """The network as published, which turns 572 pixels into 484."""
        skips = []
        for depth, level in enumerate(self.down):
            x = level(functional.max_pool2d(x, 2) if depth else x)
            skips.append(x)
        x = self.dropout(x)
        for widen, up, skip in zip(self.widen, self.up, skips[-2::-1], strict=True):
            x = widen(x)
            trim = (skip.shape[-1] - x.shape[-1]) // 2
            x = up(torch.cat([skip[..., trim:-trim, trim:-trim], x], dim=1))
        return self.head(x)

    def forward(self, x: Tensor) -> Tensor:
        return self.unpadded(functional.pad(x, (44, 48, 44, 48)))[..., :-4, :-4]


def build_network(architecture: str, *, finds_cells: bool, coarse_features: int | None = None) -> UNet:
    """Build a U-Net with random weights.

    Parameters
    ----------
    architecture : {"compact", "paper"}
        "paper" is MarmoNet's network.
    finds_cells : bool
        Whether it detects cells. A detector sees fewer and coarser pixels than the tracer network, so it can be wider.
    coarse_features : int, optional
        The number of features at the compact network's coarsest level, in place of the default.

    Returns
    -------
    UNet
        It maps (batch, 4, rows, columns) to logits of shape (batch, 1, rows, columns).

    References
    ----------
    Skibbe et al. (2019), MarmoNet, arXiv:1908.00876, figure 22.
    """
    if architecture == "paper":
        return PaperUNet((64, 128, 256, 512))
    fine, middle, coarse = (24, 40, 56) if finds_cells else (16, 32, 64)
    return CompactUNet((fine, middle, coarse_features or coarse))


def for_inference(network: UNet, device: str) -> UNet:
    """A copy with batch normalisation folded into the convolutions, and channels last in memory."""
    folded = copy.deepcopy(network).eval().requires_grad_(False)
    for block in [module for module in folded.modules() if isinstance(module, Convolution)]:
        convolution, normalisation, _ = block.children()
        block[0], block[1] = fuse_conv_bn_eval(convolution, normalisation), nn.Identity()  # type: ignore
    return folded.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
