"""A few of the generated models. `judge.py` runs any number."""

import pytest
from generated import judge


@pytest.mark.parametrize("seed", range(16))
def test_equilibria_and_r0(seed):
    model, case, _ = judge.generated(seed)
    judge.check_equilibria(model, case)
    judge.check_reproduction_number(model, case)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_diagram_and_regimes(seed):
    model, case, _ = judge.generated(seed)
    judge.check_diagram(model, case)
    judge.check_regimes(model, case)
