"""The compiled products, gradients and optimizer, against NumPy and autograd."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_cvar import compiled
from torch_cvar.compiled._adam import renew_bases
from torch_cvar.compiled._products import product
from torch_cvar.policies import network
from torch_cvar.sampling import as_network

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
    work, gradient = compiled.workspace(net, rows), np.empty_like(net.weights)
    compiled.forward(net, inputs.numpy(), np.arange(rows), work)
    compiled.backward(net, gradient, rows, work)  # The outputs are the slopes of half their square.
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
    work, gradient = compiled.workspace(net, rows), np.full_like(net.weights, np.nan)
    outputs = compiled.forward(net, inputs.numpy(), chosen.numpy(), work)
    assert work[-1] == (-1 if one_is_dense else inputs[chosen].count_nonzero())
    assert outputs == pytest.approx(wanted.detach().numpy(), abs=1e-4)
    compiled.backward(net, gradient, rows, work)
    slopes = torch.autograd.grad(wanted.square().sum() / 2, params)
    assert np.allclose(gradient, torch.cat([each.flatten() for each in slopes]), atol=1e-4)


@pytest.mark.parametrize("width", [3, 200])
def test_an_input_that_is_not_a_number_gets_through_a_relu(width):
    net, inputs = as_network(network(width, (64,), 2, output_gain=1), [])[1], np.zeros((2, width))
    inputs[:, 1] = np.nan, 1
    assert np.isnan(compiled.predict(net, inputs)).tolist() == [[True, True], [False, False]]


def optimizer(sizes):
    """For one layer. Its weights are a matrix and then a bias."""
    moments = np.zeros((3, sizes[1] * (sizes[0] + 1)), np.float32)
    steps, bases = np.zeros(1, np.int64), compiled.Bases.of(np.array(sizes), 99)
    return compiled.Adam(*moments, np.ones_like(moments[0]), steps, bases)


@pytest.mark.parametrize("columns", [3, 20])
def test_the_optimizer_is_adam_in_the_eigenbasis_of_the_gradients(columns):
    rows, size, random = 30, 30 * columns, RANDOM(0)
    adam, weights = optimizer((columns, rows)), np.zeros(size + rows, np.float32)
    gradients = 1e-3 * random.normal(size=(4, rows, columns)) @ random.normal(size=(columns,) * 2)
    basis, (mean, square, wanted) = np.eye(columns), np.zeros((3, rows, columns))
    for step, gradient in enumerate(gradients, 1):
        if step == 3:  # Only the first gradient has been added to the covariance by then.
            renew_bases(adam)
            basis = np.linalg.eigh(gradients[0].T @ gradients[0])[1]
            mean, square = mean @ basis, square @ basis**2
        adam.gradient[:size] = gradient.ravel()
        compiled.adam_step(weights, adam, 0.1)
        mean += 0.1 * (gradient @ basis - mean)
        square += 0.001 * ((gradient @ basis) ** 2 - square)
        scale = np.sqrt(square / (1 - 0.999**step)) + 1e-5
        wanted -= 0.1 * (mean / (1 - 0.9**step) / scale) @ basis.T
    assert weights[:size] == pytest.approx(wanted.ravel(), abs=2e-3)


def test_a_layer_with_no_gradient_keeps_its_basis():
    adam = optimizer((4, 2))
    before = adam.bases.matrices.copy()
    compiled.adam_step(np.zeros(10, np.float32), adam, 0.1)
    renew_bases(adam)
    assert np.array_equal(adam.bases.matrices, before)
