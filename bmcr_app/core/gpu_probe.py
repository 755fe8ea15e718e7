"""Try a kernel on each GPU, and print what was found as JSON.

This runs as a program of its own, so that the caller keeps no context on any GPU and outlives a driver that crashes.
"""

from __future__ import annotations

import json
from typing import Any


def try_gpu(index: int) -> dict[str, Any]:
    """`is_available` is true even for a GPU that this build of PyTorch has no kernels for, such as a V100."""
    import torch

    found: dict[str, Any] = {"index": index, "name": f"GPU {index}"}
    try:
        found["name"] = torch.cuda.get_device_name(index)
        free, total = torch.cuda.mem_get_info(index)
        image = torch.ones(1, 1, 8, 8, device=f"cuda:{index}")
        smoothed = torch.nn.functional.conv2d(image, image[..., :3, :3])[0, 0]
        if float((smoothed @ smoothed).sum()) != 6**3 * 9**2:
            raise RuntimeError("a test computation gave the wrong result")
    except Exception as error:
        return {**found, "fault": str(error).strip().partition("\n")[0]}
    return {**found, "free_gb": free / 2**30, "total_gb": total / 2**30}


if __name__ == "__main__":
    import torch

    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    print(json.dumps([try_gpu(index) for index in range(count)]))
