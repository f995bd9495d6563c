"""The estimator on Z ~ N(theta, 1), where the CVaR's gradient is exactly 1 at any alpha."""

import math

import torch

from torch_cvar.risk import cvar_advantages, value_at_risk

_SIZES = 40, 80, 160, 320, 640, 1280, 2560
_CHUNK = 2_000_000  # Samples in memory at once.


def bias_by_size(samples: int, alpha: float = 0.05) -> list[dict[str, float]]:
    """The bias, its standard error and the root mean squared error, at each batch size."""
    generator, rows = torch.Generator().manual_seed(0), []
    for size in _SIZES:
        parts = []
        for _ in range(math.ceil(samples / _CHUNK)):
            z = torch.randn(min(samples, _CHUNK) // size, size, generator=generator)
            parts.append((cvar_advantages(z, alpha) * z).mean(1) - 1)  # The score is z - theta.
        errors = torch.cat(parts).double()
        rows.append(
            {
                "size": size,
                "bias": errors.mean().item(),
                "bias_error": errors.std().item() / math.sqrt(len(errors)),
                "rmse": errors.square().mean().sqrt().item(),
            }
        )
    return rows


def baseline_example(samples: int) -> list[dict[str, float]]:
    """The estimate at alpha = 0.5, with and without the VaR as baseline."""
    noise = torch.randn(min(samples, _CHUNK), generator=torch.Generator().manual_seed(1)).double()
    rows = []
    for theta in range(-3, 4):
        z = noise + theta
        bare = z * (z <= value_at_risk(z, 0.5)) / 0.5
        rows.append(
            {
                "theta": theta,
                "with_baseline": (cvar_advantages(z, 0.5) * noise).mean().item(),
                "without_baseline": (bare * noise).mean().item(),
                "closed_form_without": 1 - math.sqrt(2 / math.pi) * theta,
            }
        )
    return rows
