"""Choose where PyTorch computes."""

from bmcr_app.core.errors import UsageError


def resolve_device(name: str) -> str:
    """`cpu` or `cuda`, from a user's `auto`, `cpu` or `cuda`."""
    if name == "cpu":
        return name
    import torch

    if torch.cuda.is_available():
        return "cuda"
    if name == "cuda":
        raise UsageError("--device cuda was given, but PyTorch finds no GPU. Use --device cpu, or --device auto.")
    return "cpu"
