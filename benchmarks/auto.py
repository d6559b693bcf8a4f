"""Naji and Mustafa's model in AUTO-07p, as Debian's auto-07p package installs it."""

import glob
import re
import subprocess
from pathlib import Path

import numpy as np

OBJECTS = sorted(glob.glob("/usr/lib/auto-07p/lib/*.o"))
SOURCE = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer ndim, icp(*), ijac
  double precision u(3), par(*), f(3), dfdu(*), dfdp(*), x(3), busy
  x = {densities}
  busy = 50 + x(1) + 0.75d0*x(2)
  f(1) = 1 - x(1)/500 - par(1)*x(2)/(1 + x(2)) - x(3)/busy
  f(2) = par(1)*x(1)/(1 + x(2)) - x(3)/busy - 0.3d0
  f(3) = (0.75d0*x(1) + 0.5d0*x(2))/busy - 0.1d0
  f = {rates}
end
subroutine stpnt(ndim, u, par, t)
  implicit none
  integer ndim
  double precision u(3), par(*), t
  par(1) = 1
  u = (/ {start} /)
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("bcnd", "icnd", "fopt", "pvls"))
SHARED = (
    "NDIM=3, ICP=[1, 11], JAC=0, ITMX=9, ITNW=7, NWTN=3, IID=0, NPR=10000, NMX=5000, EPSL=1e-8, EPSU=1e-8, EPSS=1e-6"
)
STATE = np.array([3.275658107, 6.754875836, 7.141027274])


def build(folder, logs):
    start = ", ".join(f"{v:.10f}d0" for v in (np.log(STATE) if logs else STATE))
    (Path(folder) / "naji.f90").write_text(
        SOURCE.format(densities="exp(u)" if logs else "u", rates="f" if logs else "f*x", start=start)
    )
    subprocess.run(
        ["gfortran", "-O2", "-std=legacy", "-fopenmp", "naji.f90", *OBJECTS, "-o", "naji"], cwd=folder, check=True
    )


def run(folder, constants):
    """The labelled points of one run, as (kind, label, lam)."""
    (Path(folder) / "fort.2").write_text(f"{SHARED}\n{constants}\n")
    subprocess.run(["./naji"], cwd=folder, check=True, capture_output=True)
    kinds = {1: "BP", 3: "HB", 5: "LP", 7: "PD"}
    rows = re.findall(
        r"^\s+-?[1-9]\d*\s+-?\d+\s+(-?\d+)\s+([1-9]\d*)\s+(\S+)", (Path(folder) / "fort.7").read_text(), re.MULTILINE
    )
    return [
        (kinds.get(int(kind) % 10 if int(kind) > 0 else 0, "end"), int(label), float(lam)) for kind, label, lam in rows
    ]


def equilibria(folder):
    """Compile, and follow the interior branch both ways from a known point."""
    build(folder, logs=False)
    return [
        p
        for ds in (0.1, -0.1)
        for p in run(folder, f"IPS=1, IRS=0, ILP=1, ISP=2, MXBF=0, DS={ds}, DSMIN=1e-6, DSMAX=1.0, RL0=0.005, RL1=1.5")
    ]


def prepare_cycles(folder):
    """Compile in log coordinates, and return the label of the Hopf point."""
    build(folder, logs=True)
    points = run(folder, "IPS=1, IRS=0, ILP=1, ISP=2, MXBF=0, DS=-0.02, DSMIN=1e-6, DSMAX=0.1, RL0=0.2, RL1=1.5")
    (Path(folder) / "fort.8").replace(Path(folder) / "hopf")
    return next(label for kind, label, _ in points if kind == "HB")


def cycles(folder, label, intervals, longest):
    """The one branch of cycles from the Hopf point."""
    (Path(folder) / "fort.3").write_bytes((Path(folder) / "hopf").read_bytes())
    return run(
        folder,
        f"IPS=2, IRS={label}, ILP=1, ISP=2, NTST={intervals}, NCOL=4, IAD=3, DS=0.05, DSMIN=1e-6, "
        f"DSMAX={longest}, RL0=0.01982, RL1=1.5",
    )
