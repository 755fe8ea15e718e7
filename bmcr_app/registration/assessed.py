"""Register two images and measure the quality of the result, on the CPU if the GPU runs out of memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bmcr_app.core.device import backend_of, with_cpu_fallback
from bmcr_app.core.volume import Volume
from bmcr_app.registration.inputs import Channel, Landmarks
from bmcr_app.registration.quality import Quality, assess
from bmcr_app.registration.register import register
from bmcr_app.registration.settings import RegistrationSettings
from bmcr_app.spaces.transforms import TransformPair

ON_CPU_INSTEAD = "The GPU ran out of memory, so this was done on the CPU, which is slower but equally accurate."


def register_and_assess(
    fixed: Volume,
    moving: Volume,
    settings: RegistrationSettings,
    *,
    seed: int,
    device: str,
    fixed_mask: Volume | None = None,
    moving_valid: Volume | None = None,
    channels: Sequence[Channel] = (),
    landmarks: Landmarks | None = None,
) -> tuple[TransformPair, Quality]:
    """Both transforms from `register`, and the figures from `assess` with the backend that was used."""

    def fit(on: str) -> TransformPair:
        return register(
            fixed,
            moving,
            settings,
            fixed_mask=fixed_mask,
            moving_valid=moving_valid,
            channels=channels,
            landmarks=landmarks,
            seed=seed,
            device=on,
        )

    device = device if settings.suits_gpu else "cpu"
    pair, backend = with_cpu_fallback(fit, device)
    quality = assess(fixed, moving, pair, fixed_mask=fixed_mask, moving_valid=moving_valid)
    notes = () if backend == backend_of(device) else (ON_CPU_INSTEAD,)
    return pair, replace(quality, backend=backend, warnings=(*quality.warnings, *notes))
