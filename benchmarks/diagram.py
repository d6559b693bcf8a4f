"""Naji and Mustafa's diagram in lam against jaxcont and AUTO-07p, and the growth with the number of species."""

import tempfile

import auto
import jax.numpy as jnp
from common import NAJI, header, once, warm

import ecojax as ej

FOLD = 0.67063870881


def with_jaxcont():
    import jaxcont

    problem = jaxcont.bif_problem(lambda u, lam, args: NAJI.replace(lam=lam)(0.0, u), jnp.array(auto.STATE), 1.0)
    settings = jaxcont.ContinuationPar(ds=0.1, ds_max=1.0, max_steps=300, newton_tol=1e-9)
    return jaxcont.continuation(problem, p_span=(1.0, 0.17), settings=settings, events=[jaxcont.Hopf(), jaxcont.Fold()])


def food_chain(length):
    eats = [f"a*x{k}*x{k + 1}/(1 + h*x{k})" for k in range(length - 1)]
    gains = ["x0*(1 - x0/K)", *(f"e*{meal} - d*x{k + 1}" for k, meal in enumerate(eats))]
    equations = {f"x{k}": " - ".join([gain, *eats[k : k + 1]]) for k, gain in enumerate(gains)}
    return ej.from_equations(equations, {"K": 1.0, "a": 1.0, "h": 0.2, "e": 0.8, "d": 0.05})


def main():
    header("Diagrams")
    first = once(lambda: ej.diagram(NAJI, "lam", (0.005, 1.5), cycles=False))[0]
    repeat = warm(lambda: ej.diagram(NAJI.replace(K=480.0), "lam", (0.005, 1.5), cycles=False))[0]
    cycles, cycles_first, found = warm(lambda: ej.diagram(NAJI, "lam", (0.005, 1.5)), 3)
    error = abs(next(p.value for p in found.points if p.kind == "cycle_fold") / FOLD - 1)
    print(f"ecojax, all equilibria: first call {first:.1f} s, repeat {repeat:.2f} s")
    print(
        f"ecojax, with all cycles: first call {first + cycles_first:.1f} s, repeat {cycles:.2f} s, error of the "
        f"fold {error:.0e}"
    )
    seconds, found = once(with_jaxcont)
    print(f"jaxcont, one branch, {len(found.events)} event(s): first call {seconds:.1f} s, ratio {seconds / first:.1f}")
    if auto.OBJECTS:
        with tempfile.TemporaryDirectory() as folder:
            seconds, _, points = warm(lambda: auto.equilibria(folder))
            print(
                f"AUTO, one branch, {[kind for kind, *_ in points if kind != 'end']}: "
                f"compile and run {seconds:.2f} s, ratio {seconds / repeat:.2f}"
            )
            label = auto.prepare_cycles(folder)
            for intervals, longest in ((50, 2.0), (200, 0.5)):
                seconds, points = once(
                    lambda intervals=intervals, longest=longest: auto.cycles(folder, label, intervals, longest)
                )
                error = min((abs(lam / FOLD - 1) for kind, _, lam in points if kind == "LP"), default=1)
                found = [f"{kind} {lam:.6f}" for kind, _, lam in points]
                print(
                    f"AUTO, one cycle branch, NTST={intervals}, DSMAX={longest}: "
                    f"{seconds:.2f} s, error of the fold {error:.0e}, ratio {seconds / cycles:.2f}, {found}"
                )
    for length in (3, 6, 12):
        seconds, first, found = warm(
            lambda length=length: ej.diagram(food_chain(length), "K", (0.01, 10), cycles=False), 1
        )
        print(
            f"food chain of {length}: first call {first:.1f} s, repeat {seconds:.2f} s, {len(found.branches)} "
            f"branches, {len(found.points)} points"
        )


if __name__ == "__main__":
    main()
