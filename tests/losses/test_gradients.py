import math

import pytest
import torch
from torch.distributions import Normal

import small_mdp
from torch_cvar import (
    ConstrainedCVaRLoss,
    CVaRSurrogateLoss,
    ImportanceWeightedCVaRLoss,
    LinearSoftmaxPolicy,
    MeanCVaRLoss,
    MLPSoftmaxPolicy,
    PolicyGradientLoss,
    SpectralRiskLoss,
    Wang,
    fit_proposal,
    surrogate_loss,
    value_at_risk,
)


def tail(mass):
    return (mass / 0.2).clamp(max=1)


def squared(mass):
    return 1 - (1 - mass) ** 2


# Each loss, and the distortion whose exact value it should ascend.
OBJECTIVES = {
    "cvar": (CVaRSurrogateLoss(0.2), tail),
    "mean": (PolicyGradientLoss(), lambda u: u),
    "blend": (MeanCVaRLoss(0.2, 0.3), lambda u: 0.7 * u + 0.3 * tail(u)),
    "wang": (SpectralRiskLoss(Wang(0.5)), Wang(0.5)),
    "own distortion": (SpectralRiskLoss(squared), squared),
    "lagrangian": (ConstrainedCVaRLoss(0.2, 0.0).eval(), lambda u: (u + tail(u)) / 2),
}


@pytest.fixture(params=["linear", "neural"])
def policy(request):
    policy = LinearSoftmaxPolicy(4) if request.param == "linear" else MLPSoftmaxPolicy(4, (3,))
    for param in policy.parameters():
        torch.nn.init.normal_(param, std=0.3)
    return policy.double()


@pytest.mark.parametrize("theta", [-2.0, 0.0, 3.0])
def test_the_gaussian_example_with_and_without_the_baseline(theta):
    mean = torch.tensor(theta, requires_grad=True)
    z = Normal(mean, 1).sample((1_000_000,))
    loss = CVaRSurrogateLoss(0.5)(Normal(mean, 1).log_prob(z), z)
    bare = surrogate_loss(Normal(mean, 1).log_prob(z), z * (z <= value_at_risk(z, 0.5)) / 0.5)
    assert -torch.autograd.grad(loss, mean)[0] == pytest.approx(1, abs=0.01)
    expected = 1 - math.sqrt(2 / math.pi) * theta
    assert -torch.autograd.grad(bare, mean)[0] == pytest.approx(expected, abs=0.02)


@pytest.mark.filterwarnings("ignore:The tail's effective")
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_enumerated_gradient_is_exact(policy, objective):
    """Every trajectory once is a sample from the uniform proposal, with no sampling error."""
    criterion, distortion = OBJECTIVES[objective]
    log_probs = small_mdp.policy_log_probs(policy)
    log_weights = log_probs + small_mdp.dynamics_log_probs() + math.log(len(log_probs))
    found = small_mdp.ascent(
        policy, criterion(log_probs, small_mdp.RETURNS, log_weights=log_weights)
    )
    expected = small_mdp.finite_differences(policy, distortion)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("tilt", [None, 0.15])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_sampled_gradient_converges_to_it(policy, objective, tilt):
    criterion, distortion = OBJECTIVES[objective]
    log_probs, proposal = (
        small_mdp.policy_log_probs(policy),
        small_mdp.dynamics_log_probs(tilt or 0),
    )
    drawn = (log_probs + proposal).exp().multinomial(1_000_000, replacement=True)
    log_weights = tilt and (small_mdp.dynamics_log_probs() - proposal)[drawn]
    loss = criterion(log_probs[drawn], small_mdp.RETURNS[drawn], log_weights=log_weights)
    found = small_mdp.ascent(policy, loss)
    expected = small_mdp.finite_differences(policy, distortion)
    assert (found - expected).norm() < 0.03 * expected.norm()


@pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
def test_a_fitted_proposal_cuts_the_variance_twentyfold_on_a_gaussian_tail():
    criterion, z = ImportanceWeightedCVaRLoss(0.001), torch.randn(100_000)
    norms = (criterion.advantages(z, None) * z) ** 2
    fitted = fit_proposal(lambda shift: shift**2 / 2 - shift * z, 0.0, norms).item()

    def estimates(shift):
        for _ in range(200):
            mean, x = torch.zeros((), requires_grad=True), shift + torch.randn(10_000)
            loss = criterion(Normal(mean, 1).log_prob(x), x, shift**2 / 2 - shift * x)
            yield -torch.autograd.grad(loss, mean)[0]

    plain, tilted = (torch.stack([*estimates(shift)]) for shift in (0.0, fitted))
    assert tilted.mean() == pytest.approx(1, abs=0.01)
    assert plain.var() > 20 * tilted.var()
