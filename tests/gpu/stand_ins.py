"""What stands in for a GPU. These show that the code keeps PyTorch's rules, and nothing of a GPU's kernels."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from bmcr_app.core import device
from bmcr_app.core.device import Gpu

DEVICE = torch.device("cuda:1")
_MAY_MIX = (torch.Tensor.__getitem__, torch.Tensor.__setitem__, torch.Tensor.copy_)


def install_gpus(monkeypatch, *free_gb):
    found = tuple(Gpu(index, f"Card {index}", free, 80) for index, free in enumerate(free_gb))
    monkeypatch.setattr(device, "find_gpus", lambda: found)


def _is_there(tensor):
    return getattr(tensor, "is_on_stand_in", False)


def _names_gpu(value):
    return isinstance(value, str | torch.device) and str(value).startswith("cuda")


class PretendGpu(TorchFunctionMode):
    """Computes on the CPU, but tracks which tensors would lie on `DEVICE`, and refuses what a GPU refuses.

    A tensor of more than `most_numbers` exhausts its memory.
    """

    def __init__(self, most_numbers=float("inf")):
        super().__init__()
        self.most_numbers, self.calls = most_numbers, 0

    def __torch_function__(self, function, _types, arguments=(), options=None):
        options = options or {}
        given = tree_leaves((arguments, options))
        tensors = [one for one in given if isinstance(one, torch.Tensor)]
        named = {str(one) for one in given if _names_gpu(one)}
        is_there = any(map(_is_there, tensors))
        if not (named or is_there):
            return function(*arguments, **options)
        assert named <= {str(DEVICE)}, f"{function} was sent to {named}"
        if function == torch.Tensor.device.__get__:
            return DEVICE
        if function == torch.Tensor.is_cpu.__get__:
            return False
        if function in (torch.Tensor.numpy, torch.Tensor.__array__):
            raise TypeError("can't convert cuda tensor to numpy")
        if function is torch.Tensor.cpu:
            return arguments[0].clone()
        if is_there and function not in (*_MAY_MIX, torch.Tensor.to):
            assert all(_is_there(one) or one.ndim == 0 for one in tensors), f"{function} mixes two devices"
        if function in (torch.Tensor.matmul, torch.Tensor.__matmul__, torch.bmm) and arguments[1].ndim > 2:
            assert arguments[1].shape[-2] > 1, "a batch of outer products needs a compiler"
        arguments, options = tree_map(lambda one: "cpu" if _names_gpu(one) else one, (arguments, options))
        result = function(*arguments, **options)
        if function is torch.Tensor.to and not _is_there(arguments[0]):
            result = result.clone()
        self.calls += 1
        for one in result if isinstance(result, tuple | list) else [result]:
            if isinstance(one, torch.Tensor):
                if one.numel() > self.most_numbers:
                    raise torch.cuda.OutOfMemoryError("CUDA out of memory.")
                one.is_on_stand_in = True
        return result
