import copy
import pickle

import pytest
import torch

from torch_cvar import Box, HarmonicLR, L2Ball, ProjectedOptimizer, ProjectedSGD, natural_gradient_

TARGET = torch.tensor([3.0, -4.0])


def start():
    return torch.tensor([0.5, 0.5], requires_grad=True)


def descend(optimizer, steps=1):
    x = optimizer.param_groups[0]["params"][0]

    def closure():
        optimizer.zero_grad()
        (loss := (x - TARGET).square().sum()).backward()
        return loss

    for _ in range(steps):
        assert optimizer.step(closure) > 0
    return x.detach()


@pytest.mark.parametrize(
    ("projection", "solution"),
    [
        (L2Ball(1.0), [0.6, -0.8]),
        (Box(-1, 2), [2, -1]),
        (lambda params: [param.relu() for param in params], [3, 0]),
        (lambda params: params[0].clamp_(max=1), [1, -4]),
    ],
)
def test_it_finds_the_constrained_minimum(projection, solution):
    found = descend(ProjectedSGD([start()], 0.1, projection), 100)
    assert found.tolist() == pytest.approx(solution, abs=1e-4)


def test_it_wraps_an_optimizer_that_needs_the_closure():
    found = descend(ProjectedOptimizer(torch.optim.LBFGS([start()]), L2Ball(1.0)))
    assert found.tolist() == pytest.approx([0.6, -0.8], abs=1e-4)


def test_the_ball_spans_every_group():
    first, second = (torch.tensor([value], requires_grad=True) for value in (3.0, 4.0))
    optimizer = ProjectedSGD([first], 0.1, L2Ball(1.0))
    optimizer.add_param_group({"params": [second]})
    optimizer.step()
    assert [first.item(), second.item()] == pytest.approx([0.6, 0.8])


@pytest.mark.filterwarnings("error")
def test_a_scheduler_reaches_the_inner_optimizer_after_a_load():
    optimizer = ProjectedSGD([start()], 0.6, L2Ball(1.0))
    scheduler, sizes = HarmonicLR(optimizer), []
    for _ in range(3):
        optimizer.load_state_dict(optimizer.state_dict())
        sizes.append(optimizer.optimizer.param_groups[0]["lr"])
        descend(optimizer)
        scheduler.step()
    assert sizes == pytest.approx([0.6, 0.3, 0.2])


def reloaded(optimizer):
    x = optimizer.param_groups[0]["params"][0].detach().clone().requires_grad_()
    fresh = ProjectedOptimizer(torch.optim.Adam([x]), L2Ball(1.0))
    fresh.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    return fresh


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), reloaded]
)
def test_a_copy_goes_on_alike_and_apart(clone):
    optimizer = ProjectedOptimizer(torch.optim.Adam([start()], 0.3), L2Ball(1.0))
    HarmonicLR(optimizer)  # It patches `step`, which a copy must not inherit.
    descend(optimizer, 3)
    twin = clone(optimizer)
    assert torch.equal(descend(twin, 3).clone(), descend(optimizer, 3))


@pytest.mark.parametrize("fused", [False, True])
def test_a_grad_scaler_unscales_and_skips(fused):
    x, scaler = start(), torch.amp.GradScaler("cpu")
    optimizer = ProjectedSGD([x], 0.1, Box(-9, 9), fused=fused)
    for factor in 1, torch.inf:
        optimizer.zero_grad()
        scaler.scale(factor * x.sum()).backward()
        scaler.step(optimizer)
        scaler.update()
        assert x.tolist() == pytest.approx([0.4, 0.4])


def test_hooks_see_the_projected_point():
    x, seen = start(), []
    optimizer = ProjectedSGD([x], 1.0, Box(0, 1))
    optimizer.register_step_post_hook(lambda *_: seen.append(x.tolist()))
    optimizer.register_state_dict_pre_hook(lambda _: seen.append("saved"))
    descend(optimizer)
    optimizer.state_dict()
    assert seen == [[1, 0], "saved"]


def test_misuse_is_named():
    with pytest.raises(TypeError, match="ProjectedSGD"):
        ProjectedOptimizer([start()], L2Ball(1.0))
    with pytest.raises(ValueError, match="like each parameter"):
        ProjectedSGD([start()], 0.1, lambda params: [torch.zeros(1)]).step()


def test_the_natural_gradient_solves_the_fisher_system_at_unit_norm():
    fisher, x = torch.tensor([[2.0, 1.0], [1.0, 3.0]]), start()
    x.grad = torch.tensor([4.0, 7.0])
    natural_gradient_(x, fisher, damping=1e-9)
    assert x.grad.tolist() == pytest.approx([1 / 18**0.5, 2 / 18**0.5])
    x.grad.zero_()
    natural_gradient_(x, fisher * 0)
    assert x.grad.tolist() == [0, 0]
