"""Choose where PyTorch computes."""

from importlib.metadata import version

from bmcr_app.core.errors import UsageError


def resolve_device(name: str) -> str:
    """`cpu` or `cuda`, from a user's `auto`, `cpu` or `cuda`."""
    if name != "cpu" and not version("torch").endswith("+cpu"):  # spares the seconds that importing it takes
        import torch

        if torch.cuda.is_available():
            return "cuda"
    if name == "cuda":
        raise UsageError("--device cuda was given, but PyTorch finds no GPU. Use --device cpu, or --device auto.")
    return "cpu"
