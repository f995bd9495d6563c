"""An optimizer that projects after each step."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer
from torch.optim.optimizer import ParamsT

Projection = Callable[[list[Tensor]], Sequence[Tensor] | None]


def _delegated(name: str) -> Any:
    return property(
        lambda self: getattr(self.optimizer, name),
        lambda self, value: setattr(self.optimizer, name, value),
    )


class ProjectedOptimizer(Optimizer):
    """Steps any torch optimizer, then projects its parameters.

    Args:
        optimizer: The optimizer to wrap. Its `state_dict` is this one's.
        projection: `L2Ball`, `Box`, `Simplex` or your own callable. It gets the list of all
            parameters, and either changes them in place or returns their new values.

    >>> from torch_cvar import Box
    >>> x = torch.nn.Parameter(torch.zeros(1))
    >>> optimizer = ProjectedOptimizer(torch.optim.Adam([x], lr=5.0), Box(-1, 1))
    >>> x.sum().backward()
    >>> optimizer.step()
    >>> x.item()
    -1.0
    """

    # Properties, because load_state_dict replaces the inner objects. There is no __getattr__: with
    # one, GradScaler would take this for the fused optimizer inside and leave the gradients scaled.
    param_groups = _delegated("param_groups")
    state = _delegated("state")
    defaults = _delegated("defaults")
    register_state_dict_pre_hook = _delegated("register_state_dict_pre_hook")
    register_state_dict_post_hook = _delegated("register_state_dict_post_hook")
    register_load_state_dict_pre_hook = _delegated("register_load_state_dict_pre_hook")
    register_load_state_dict_post_hook = _delegated("register_load_state_dict_post_hook")

    optimizer: Optimizer
    projection: Projection

    def __init__(self, optimizer: Optimizer, projection: Projection) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"optimizer must be a torch optimizer, got {type(optimizer).__name__}. "
                "To start from parameters, use ProjectedSGD"
            )
        if not callable(projection) or isinstance(projection, type):
            raise TypeError(f"projection must be a callable like L2Ball(1.0), got {projection!r}")
        # Optimizer.__init__ would build parameter groups of its own; this sets up only the hooks.
        self.__setstate__({"optimizer": optimizer, "projection": projection})

    def __getstate__(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer, "projection": self.projection}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.optimizer!r}, {self.projection!r})"

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the inner optimizer's step, and project."""
        loss = self.optimizer.step() if closure is None else self.optimizer.step(closure)
        self.project()
        return loss

    @torch.no_grad()
    def project(self) -> None:
        """Project now, as for a starting point outside the set."""
        params = [param for group in self.param_groups for param in group["params"]]
        values: Any = self.projection(params)
        if values is None:
            return
        values = [values] if isinstance(values, Tensor) else list(values)
        if [value.shape for value in values] != [param.shape for param in params]:
            raise ValueError("a projection must return None, or a tensor like each parameter")
        for param, value in zip(params, values, strict=True):
            param.copy_(value)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        return self.optimizer.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state_dict)


class ProjectedSGD(ProjectedOptimizer):
    """The paper's update: a gradient step, then the projection. `options` go to `SGD`."""

    def __init__(self, params: ParamsT, lr: float, projection: Projection, **options: Any) -> None:
        super().__init__(SGD(params, lr=lr, **options), projection)
