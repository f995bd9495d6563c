"""Three real ranks over gloo. Every case runs in the one launch, which is the slow part."""

import math

import pytest
import torch
import torch.distributed as dist

import torch_cvar as tc
from processes import run_ranks

LOSSES = [
    lambda **options: tc.CVaRSurrogateLoss(0.2, **options),
    lambda **options: tc.CVaRSurrogateLoss(0.2, self_normalize=True, **options),
    lambda **options: tc.PolicyGradientLoss(**options),
    lambda **options: tc.MeanCVaRLoss(0.2, **options),
    lambda **options: tc.SpectralRiskLoss(tc.Wang(), **options),
    lambda **options: tc.ConstrainedCVaRLoss(0.2, 0.0, **options),
]


def check_gradients(rank):
    model = torch.nn.Linear(4, 3).double()
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    inputs, log_weights = torch.randn(50, 4).double(), 0.3 * torch.randn(50)
    returns = torch.randn(50).sort().values  # Sorted, so the last rank has no tail episode.
    for sizes in (17, 17, 16), (3, 40, 7), (0, 30, 20):
        own = torch.arange(50).split(sizes)[rank]
        for make in LOSSES:
            for weighted in False, True:
                whole, shared = make(distributed=False), make(distributed=True)
                loss = whole(model(inputs), returns, log_weights=log_weights if weighted else None)
                expected = torch.autograd.grad(loss, model.weight)[0]
                model.zero_grad()
                weights = log_weights[own] if weighted else None
                shared(wrapped(inputs[own]), returns[own], log_weights=weights).backward()
                torch.testing.assert_close(model.weight.grad, expected, rtol=1e-5, atol=1e-6)
                assert shared.stats.as_dict() == pytest.approx(whole.stats.as_dict(), abs=1e-5)


def check_compiled(rank):
    criterion, log_probs = tc.CVaRSurrogateLoss(0.5, distributed=True), torch.randn(2)
    returns = torch.tensor([rank, rank + 3.0])
    compiled = torch.compile(criterion, backend="eager")
    torch.testing.assert_close(compiled(log_probs, returns), criterion(log_probs, returns))


def check_errors(rank):
    criterion, zeros = tc.CVaRSurrogateLoss(0.5, distributed=True), torch.zeros(2)
    with pytest.raises(ValueError, match="finite"):
        criterion(zeros, [1, math.nan if rank == 1 else 2])
    with pytest.raises((TypeError, ValueError), match="floating-point tensor"):
        criterion(None if rank == 2 else zeros, [1, 2])
    with pytest.raises(ValueError, match="some ranks"):
        criterion(zeros, [1, 2], log_weights=zeros if rank else None)
    with pytest.raises(ValueError, match="empty"):
        criterion(zeros[:0], [])
    criterion(zeros, [rank, rank + 3])
    assert criterion.stats.var == 2  # The ranks are still in step.
    with pytest.raises(ValueError, match="per rank"):
        tc.CVaRSurrogateLoss(0.5)(torch.zeros(4), range(4))
    (local := tc.CVaRSurrogateLoss(0.5, distributed=False))(zeros, [rank, rank + 3])
    assert local.stats.var == rank


def test_ranks_share_one_objective():
    assert all("checked" in output for output in run_ranks(3, __file__))


if __name__ == "__main__":
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    check_gradients(dist.get_rank())
    check_compiled(dist.get_rank())
    check_errors(dist.get_rank())
    print("checked")
    dist.destroy_process_group()
