"""Time and peak memory of a sweep from 10,000 to 1,000,000 simulations, each size in a process of its own."""

import resource
import subprocess
import sys

import numpy as np
from common import NAJI, header, once

import ecojax as ej


def run(side):
    grid = {"lam": np.linspace(0.05, 1.3, side), "r": np.linspace(0.7, 1.6, side)}
    return ej.sweep(lambda m: ej.simulate(m, [10, 10, 10], [0, 50], rtol=1e-8).log_ys[-1], NAJI, grid)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(100)
        seconds, found = once(lambda: run(int(sys.argv[1])))
        count, peak = found["value"].size // 3, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(
            f"{count} points: {seconds:.2f} s, {1e6 * seconds / count:.1f} us each, results "
            f"{found.nbytes / 1e6:.1f} MB, peak {peak:.0f} MB"
        )
    else:
        header("Scaling")
        for side in (100, 316, 1000):
            subprocess.run([sys.executable, __file__, str(side)], check=True)
