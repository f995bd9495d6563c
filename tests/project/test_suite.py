import pytest

from runs import ROOT


def test_the_tabular_optimum_uses_the_budget(monkeypatch):
    """A coin pays 0 or 4. Then a sure 1, or a coin of 0 or 6, for the unlucky to toss."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks" / "suite")
    from optima import tabular_optimum

    first = [(0.5, 1, 0, False), (0.5, 1, 4, False)]
    model = {
        0: {0: first, 1: first},
        1: {0: [(1, 1, 1, True)], 1: [(0.5, 1, 0, True), (0.5, 1, 6, True)]},
    }
    # The worst half of (0, 6, 5, 5). Always or never tossing gives 2 or 1.
    assert tabular_optimum(model, [1, 0], 2, 0.5) == pytest.approx(2.5)
