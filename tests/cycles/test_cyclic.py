import numpy as np
import pytest
from support import close

from ecojax._cycles.cyclic import solve_cyclic


@pytest.mark.parametrize(("count", "growth"), [(37, 1.0), (64, 1.0), (101, 3.0)])
def test_merging_intervals_keeps_the_solution_however_unstable_the_cycle(count, growth):
    random = np.random.default_rng(0)
    transfers = 0.1 * random.normal(size=(count, 3, 5))
    transfers[:, :, :3] += np.diag([growth, 1, 1 / growth])
    border, starts, others = random.normal(size=(2, 3 * count + 2)), random.normal(size=(count, 3, 2)), np.eye(2)
    following = np.roll(starts, -1, axis=0) - transfers[:, :, :3] @ starts - transfers[:, :, 3:] @ others
    expected = np.concatenate([starts.reshape(-1, 2), others])
    close(
        solve_cyclic(transfers, border, np.concatenate([following.reshape(-1, 2), border @ expected])),
        expected,
        0,
        1e-8,
    )
