"""The CVaR loss as a TorchRL `LossModule`."""

from torch_cvar.integrations._extras import require as _require

_require("torchrl", "torchrl", "torchrl")

from torch_cvar.integrations.torchrl._loss import CVaRLoss  # noqa: E402

__all__ = ["CVaRLoss"]
