"""The compiled products, gradients and optimizer, against NumPy and autograd."""

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from torch_cvar.policies import as_network, kernels, network
from torch_cvar.policies.kernels._policies import Head, _softmax
from torch_cvar.policies.kernels._products import product

RANDOM = np.random.default_rng
SIZES = st.integers(1, 70)


@given(SIZES, SIZES, SIZES, st.booleans())
def test_a_product_is_numpys_and_writes_nothing_else(rows, depth, columns, transposed):
    left = RANDOM(0).standard_normal((depth, rows) if transposed else (rows, depth), np.float32)
    right = RANDOM(1).standard_normal((depth, columns), np.float32)
    left, memory = left.T if transposed else left, np.full((rows + 16, columns), np.nan, np.float32)
    product(left, right, memory[8:-8])
    assert memory[8:-8] == pytest.approx(left @ right, abs=1e-4)
    assert np.isnan(memory).sum() == 16 * columns


@pytest.mark.parametrize(
    ("sizes", "rows"), [((3, 64, 64, 2), 50), ((47, 17, 40, 21), 1), ((5, 300, 260, 2), 7)]
)
def test_a_backward_pass_gives_autograds_gradient(sizes, rows):
    layers = network(sizes[0], sizes[1:-1], sizes[-1], output_gain=1)
    (params, net), inputs = as_network(layers, []), torch.randn(rows, sizes[0])
    work, gradient = kernels.workspace(net, rows), np.empty_like(net.weights)
    kernels.forward(net, inputs.numpy(), np.arange(rows), work)
    kernels.backward(net, gradient, rows, work)  # The outputs are the slopes of half their square.
    wanted = torch.autograd.grad(layers(inputs).square().sum() / 2, params)
    assert gradient == pytest.approx(torch.cat([w.flatten() for w in wanted]).numpy(), abs=1e-3)


@given(
    st.integers(96, 300), st.integers(1, 20), st.sampled_from([(), (9,), (64, 5)]), st.booleans()
)
def test_mostly_zero_inputs_give_the_same_outputs_and_gradient(width, rows, hidden, one_is_dense):
    torch.manual_seed(width)
    layers, inputs = network(width, hidden, 3, output_gain=1), torch.zeros(rows + 5, width)
    inputs.scatter_(1, torch.randint(width, (rows + 5, 4)), torch.randn(rows + 5, 4))
    inputs[1::2, -1], chosen = 1, torch.randperm(rows + 5)[:rows]
    inputs[chosen[-1]] += one_is_dense
    (params, net), wanted = as_network(layers, []), layers(inputs[chosen])
    work, gradient = kernels.workspace(net, rows), np.full_like(net.weights, np.nan)
    outputs = kernels.forward(net, inputs.numpy(), chosen.numpy(), work)
    assert work[-1] == (-1 if one_is_dense else inputs[chosen].count_nonzero())
    assert outputs == pytest.approx(wanted.detach().numpy(), abs=1e-4)
    kernels.backward(net, gradient, rows, work)
    slopes = torch.autograd.grad(wanted.square().sum() / 2, params)
    assert np.allclose(gradient, torch.cat([each.flatten() for each in slopes]), atol=1e-4)


@pytest.mark.parametrize("width", [3, 200])
def test_an_input_that_is_not_a_number_gets_through_a_relu(width):
    net, inputs = as_network(network(width, (64,), 2, output_gain=1), [])[1], np.zeros((2, width))
    inputs[:, 1] = np.nan, 1
    assert np.isnan(kernels.predict(net, inputs)).tolist() == [[True, True], [False, False]]


def test_the_optimizer_is_torchs_adam_with_a_clipped_gradient():
    weights, moments = np.zeros(50, np.float32), np.zeros((3, 50), np.float32)
    adam = kernels.Adam(*moments, np.ones_like(weights), np.zeros(1, np.int64))
    wanted = torch.zeros(50, requires_grad=True)
    optimizer = torch.optim.Adam([wanted], 0.1, eps=kernels.EPSILON)
    for size in 0.001, 10, 0.01, 1:
        adam.gradient[:] = wanted.grad = size * torch.randn(50)
        norm = torch.nn.utils.clip_grad_norm_(wanted, kernels.MAX_NORM)
        assert kernels.adam_step(weights, adam, 0.1) == pytest.approx(norm.item(), rel=1e-5)
        optimizer.step()
    assert weights == pytest.approx(wanted.detach().numpy(), abs=1e-5)


def test_a_softmax_does_not_depend_on_where_its_arrays_lie_in_memory():
    head = Head(np.array([9]), *np.zeros((4, 0), np.float32), 0.0)
    for logits in np.random.default_rng(0).normal(size=(50, 9)):
        found = []
        for start in 9, 500:
            memory = np.zeros(600, np.float32)
            memory[:9], probs = logits, memory[start : start + 9]
            _softmax(memory[:9], np.zeros((0, 0), bool), 0, head, probs)
            found.append(probs)
        assert np.array_equal(*found)
