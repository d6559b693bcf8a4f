"""A few of the generated models. `judge.py` runs any number."""

import pytest
from generated import judge, switched


@pytest.mark.parametrize("seed", range(16))
def test_equilibria_and_r0(seed):
    model, case, _ = judge.generated(seed)
    judge.check_equilibria(model, case)
    judge.check_reproduction_number(model, case)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_diagram_and_regimes(seed):
    model, case, _ = judge.generated(seed)
    judge.check_diagram(model, case)
    judge.check_regimes(model, case)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_webs_with_switches(seed):
    model, case, _ = switched.web(seed)
    switched.check_equilibria(model, case)
    switched.check_diagram(model, case)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_switches_in_time(seed):
    switched.check_regimes(*switched.web(seed)[:2])
    switched.check_slopes_in_dates(*switched.course(seed)[:2])
