import pytest
import torch
from hypothesis import given, strategies as st

from torch_cvar.rollouts import _steps
from torch_cvar.rollouts._packing import Packed, narrowed, widened
from torch_cvar.rollouts._steps import Steps, Transitions


@pytest.mark.parametrize("kind", ["halves", "half precision", "neither", "changing"])
@pytest.mark.parametrize("wanted", [None, [True, False, True], [False] * 3])
def test_kept_steps_come_back_exactly_and_in_bounded_batches(monkeypatch, kind, wanted):
    monkeypatch.setattr(_steps, "_SLAB_VALUES", 2000)  # Two slabs, and two steps left over.
    monkeypatch.setattr(_steps, "_BATCH_VALUES", 1000)
    inputs = torch.randint(100, (30, 200)) / 2
    inputs[:, 16:40] = 0
    inputs[20:] += {"halves": 0, "changing": 1e-3}.get(kind, 200)
    inputs += {"half precision": -300, "neither": 1e-3}.get(kind, 0)
    masks = torch.rand(30, 4) < 0.5
    masks[:3] = True
    whole = Transitions(
        inputs, torch.rand(30, 2), masks, torch.arange(30), torch.rand(30), torch.arange(30) % 3
    )
    steps = Steps(torch.float32)
    steps.add(whole.rows(slice(3))._replace(masks=None))
    for start in range(3, 30, 3):
        steps.add(whole.rows(slice(start, start + 3)))
    torch.testing.assert_close(steps.all(), whole, rtol=0, atol=0)

    wanted = None if wanted is None else torch.tensor(wanted)
    batches = list(steps.batches(wanted))
    assert all(0 < len(batch.inputs) <= 5 for batch in batches)
    rows = [row for batch in batches for row in batch.actions.tolist()]
    assert rows == [row for row in range(30) if wanted is None or wanted[row % 3]]
    for batch in batches:
        torch.testing.assert_close(batch, whole.rows(batch.actions), rtol=0, atol=0)


@given(
    st.one_of(st.floats(), st.integers(-600, 600).map(lambda count: count / 4)),
    st.integers(-(2**17), 2**17),
)
def test_one_odd_value_among_small_counts_is_kept(number, whole):
    inputs = (torch.arange(256.0).double() / 2).view(2, 128)
    assert narrowed(inputs).dtype == torch.uint8
    inputs[1, 77] = number
    kept = widened(Packed(narrowed(inputs)).whole(), torch.float64)
    torch.testing.assert_close(kept, inputs, rtol=0, atol=0, equal_nan=True)
    assert Packed(torch.tensor([1, whole])).whole().tolist() == [1, whole]
