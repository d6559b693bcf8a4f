"""XPPAUT's files. Where a value is not plain arithmetic, it is what XPPAUT 6.11 prints for the same lines."""

import jax
import numpy as np
import pytest
from support import close

import ecojax as ej

SIR = "# an epidemic\npar Beta=0.5, g=.2\n"
SIR += "init s=.99 i=1e-2\nS'=-beta*s*I\ndI/dt=BETA*s*i-g*i\nr'=g*i\naux ill=i+r\ndone\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "model.ode").write_bytes(text.encode(encoding))
        return ej.load_model(tmp_path / "model.ode", **options)

    return read


def rates(model):
    return np.asarray(model(0.0, model.initial, past=model.initial))


def test_an_epidemic_is_an_ordinary_model(read, tmp_path):
    model = read(SIR)
    assert model.states == ("S", "I", "r") and model.positive is True and "populations" in model.notes[0]
    close(ej.reproduction_number(model, "I"), 2.5, 1e-12)
    run = ej.simulate(model, None, [0, 400])
    close(np.log(run["S"][-1] / 0.99), -2.5 * run["ill"][-1], 1e-8)
    model.to_toml(tmp_path / "model.toml")
    again = ej.load_model(tmp_path / "model.toml")
    assert repr(model).startswith(repr(again))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_reads_the_same(read, encoding):
    assert repr(read(SIR.replace("an epidemic", "épidémie").replace("\n", "\r\n"), encoding)) == repr(read(SIR))


VALUES = {
    "-2^2": -4, "2^3^2": 64, "3<1+5": 5, "2*1<3": 2, "1|0*0": 1, "1+1&0": 1, "not(0)+1": 2, "mod(-1,3)": 2,
    "1<2^2": 1, "not(2)>1": 0, "2&3": 1, "heav(0)": 1, "2*if(0)then(2)else(3)^2": 18, "sum(1.7,3.7)of(i')*2+1": 13,
    "atan2(1,-1)": 0.75 * np.pi, "shift(a,1)": 4, "f(b,a)": 1, "flr(-1.5)*ln(exp(2))": -4, "12/a*2/(1*b)": 2,
    "a-(b-1)": 0, "if(a>b)then(1/0)else(d)": 6,
}  # fmt: skip


def test_formulas_keep_the_order_that_xppaut_gives_them(read):
    model = read("par a=3,b=4\n!d=2*a\nf(a,b)=a-b\n" + "".join(f"x{k}'={text}\n" for k, text in enumerate(VALUES)))
    close(rates(model), list(VALUES.values()), 1e-14)
    assert any("lines 5, 6, 7, 9 and 12" in note for note in model.notes)


def test_arrays_and_blocks(read):
    model = read(
        "x0=7\nx[1..2]'=x[j-1]*[j]\n%[1..2]\ny[j]'=\\\n-k[j]\npar k[j]=[j*2]\n%\ninit x[1..2]=5\ny[1..2](0)=[j]"
    )
    assert model.states == ("x1", "x2", "y1", "y2") and model.initial.tolist() == [5, 5, 1, 2]
    close(rates(model), [7, 10, -2, -4], 0)
    assert model.positive == ("x1", "x2")


def test_a_shift_counts_derived_parameters_in_their_places(read):
    model = read("par a=10\n!b=2*a\nnumber c=7\nx'=shift(a,1)\ny'=shift(a,2)\nz'=shift(b,-1)")
    assert rates(model).tolist() == [20, 7, 10]


def test_the_start_of_an_array_is_a_formula_that_holds_over_others_and_gives_no_past(read):
    model = read("u[1..3]'=delay(u[j],1)\npar a=3\nu[1..3](0)=a*[j]+1\ninit u2=70\nu3(0)=8\n@ delay=2")
    assert model.initial.tolist() == [4, 7, 10] and model.replace(a=1).initial.tolist() == [2, 3, 4]
    close(ej.simulate(model, None, [0, 1]).ys[-1], [4, 7, 18], 1e-9)


def test_an_event_sees_what_it_has_set_through_functions_and_shifts(read):
    lines = "x'=0\ny'=0\nz'=0\nw'=0\nh=x+1\nf(u)=x+u\ng(x)=f(x)+x\ne(u)=h+u\n"
    model = read(lines + "global 1 t-0.97 {x=5;y=g(100);z=shift(x,1)+1;w=e(0)}")
    assert ej.simulate(model, None, [0, 2]).ys[-1].tolist() == pytest.approx([5, 205, 206, 1], rel=1e-12)


@pytest.mark.slow
def test_events_see_the_variables_that_they_have_set_but_the_old_parameters(read):
    lines = [
        "x'=1\ny'=0\nz'=0\nw'=0\nn'=0\nv'=k\npar k=0\nf=y+1",
        "global 1 x-.3 {y=5;z=y+f;k=2}\nglobal 1 {x-.3} {w=z+k}",
        "global 1 x {n=100}\nglobal 0 mod(t,.4) {n=n+1}\nglobal -1 x-.5 {n=200}",
    ]
    run = ej.simulate(read("\n".join(lines)), None, [0, 1])
    close(run.ys[-1], [1, 5, 6, 6, 3, 1.4, 2], 1e-9)


@pytest.mark.slow
def test_an_event_in_each_period(read):
    model = read("x'=-x\nn'=0\ninit x=1\nglobal 1 mod(t,2)-.503 {x=x+1;n=n+1}")
    # What is left of the start and of four doses. With dt=0.01 XPPAUT has the first five digits of that.
    left = np.exp(np.array([0, 0.503, 2.503, 4.503, 6.503]) - 7).sum()
    close(ej.simulate(model, None, [0, 7]).ys[-1], [left, 4], 1e-9)


@pytest.mark.slow
def test_events_at_one_instant_go_in_their_order_and_keep_their_derivatives(read):
    model = read("u'=1\nv'=1\nn'=0\npar a=1.03\nglobal 1 u-a {u=0;v=v-.3}\nglobal 1 v-a {v=0;n=n+1}")
    close(ej.simulate(model, None, [0, 4]).ys[-1], [0.91, 0.91, 3], 1e-9)
    close(jax.jacfwd(lambda a: ej.simulate(model.replace(a=a), None, [0, 4]).ys[-1, :2])(1.03), [-3, -3], 1e-8)


@pytest.mark.parametrize(("start", "end", "before"), [("x(0)=3", 6, 3), ("init x=3", 3, 0), ("x(0)=1-t", 3.5, 2)])
@pytest.mark.slow
def test_the_past_is_zero_unless_it_is_given(read, start, end, before):
    run = ej.simulate(read(f"x'=delay(x,2)\n{start}\naux lagged=delay(x,2)\n@ delay=5"), None, [0, 1, 3])
    close([run["x"][1], *run["lagged"][1:]], [end, before, end], 1e-9)


@pytest.mark.parametrize(
    ("text", "populations"),
    [
        ("x'=10*(y-x)\ny'=28*x-y-x*z\nz'=x*y-z\ninit x=1,y=1,z=1", False),
        ("x'=x*(1-x)-h\npar h=0.1\ninit x=1", False),
        ("x'=x*(1-x)-h*(1-exp(-x))\npar h=0.1\ninit x=1", True),
        ("x'=-x\ninit x=-1", False),
        ("x'=-x\ninit x=1\nglobal 1 t-1 {x=x-2}", False),
        ("x'=-delay(x,1)\nx(0)=1", False),
        ("x'=x*(1-delay(x,1))\nx(0)=1", True),
        ("s'=b*(n-q*i)-s*i\ni'=(1+cos(t)/2)*s*i-i\nn=s+i\npar b=1,q=.3", True),
        ("s'=b*(n-q*i)-s*i\ni'=s*i-i\nn=s+i\npar b=1,q=1.3", ("i",)),
        # A class that is written as what is left of the whole.
        ("s'=.1*(1-s-i)-3*s*i\ni'=3*s*i-i\ninit s=.99,i=.01", True),
        ("s'=.1*(1-s-i)-3*s*i\ni'=3*s*i-i\ninit s=.1,i=5", ("i",)),
        ("s'=.1*(1-s-i)-3*s*i\ni'=4*s*i-i\ninit s=.99,i=.01", ("i",)),
        ("s'=.1*(1-s-i)-3*s*i\ni'=3*s*i-i\ninit s=.9\nglobal 1 t-1 {i=i+5}", ("i",)),
        ("e'=3*s*i/n-e\ni'=e-i\nr'=i-r/9\ns=n-e-i-r\npar n=500\ninit i=1", True),
        ("s'=m*n-m*s+r/9-s*i\ne'=s*i-(m+2)*e\ni'=2*e-(m+1)*i\nr=n-s-e-i\npar n=50,m=.1\ninit s=49,i=1", True),
        ("s'=(s+i)*(1-(s+i)/5)-s*i\ni'=s*i-i\ninit s=3,i=1", True),
        ("s'=-s*i/(n-d)\ne'=s*i/(n-d)-e\ni'=e-i\nd'=i\nn=s+e+i+d\ninit s=9,i=1", True),
        ("e'=(1-.8*p)*i-e\ni'=e-i\np'=1/(1+exp(-i))-p\ninit i=1", True),
        ("e'=(1-.8*p)*i-e\ni'=e-i\np'=2/(1+exp(-i))-p\ninit i=1", ("p",)),
        ("x'=(y-x)-1\ny'=(x-y)-1\ninit x=1,y=1", False),
        ("n'=n*(1-n)-i\ne'=(n-e-i)*i-e-n*e\ni'=e-i-n*i\ninit n=1,i=.1", True),
    ],
)
def test_populations_are_those_that_cannot_turn_negative(read, text, populations):
    assert read(text).positive == populations


def test_populations_are_checked_again_at_other_values(read):
    model = read("par a=1,q=.3\nv'=a-v\ns'=(s+i-q*i)-s*i\ni'=s*i-i\ninit v=1")
    assert model.replace(a=5, q=0.9).positive is True
    assert model.replace(a=-2).positive == model.replace({"v(0)": -1}).positive == ("s", "i")
    assert model.replace(q=1.3).positive == ("v", "i") and "now signed: s" in model.replace(q=1.3).notes[-1]
    with pytest.raises(ej.InputError, match="v cannot turn negative .* but may at a = -2"):
        ej.diagram(model, "a", (-2, 2))


@pytest.mark.slow
def test_an_imported_state_is_never_held_at_zero(read):
    def at_the_end(model):
        return ej.simulate(model, None, [0, 5])["v"][-1]

    # v = a + (1 - a) exp(-t).
    model = read("par a=1\nv'=a-v\ninit v=1")
    close(at_the_end(model.replace(a=-2)), -2 + 3 * np.exp(-5), 1e-8)
    passing, staying = ej.sweep(at_the_end, model, {"a": [-2, 2]})["value"].values
    assert np.isnan(passing)
    close(staying, 2 - np.exp(-5), 1e-8)


def test_the_user_has_the_last_word(read):
    model = read("x'=x*(1-x)-h\npar h=0.1", positive=True, parameters={"h": 0.2, "x(0)": 2})
    assert model.positive is True and not model.notes
    close(rates(model), -2.2, 1e-15)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("wiener w", "wiener"),
        ("table f % 3 0 1 t", "table"),
        ("markov z 2", "markov"),
        ("special k=conv(even,10,2,w,x)", "special"),
        ("0=y-x", "algebraic"),
        ("y(t+1)=y", "difference equation"),
        ("u(t)=int{exp(-t)#x}", "integral"),
        ("#include other.ode", "include"),
        ("@ meth=discrete", "discrete"),
        ("y'=ran(1)", "ran"),
        ("y'=mod(x,-3)", "negative"),
        ("y[0..1]'=x[j-1]", "not a function"),
        ("y'=delay(x,x)", "depends on x"),
        ("y'=delay(x,1)*heav(x)", "fixed delay cannot"),
        ("global 0 x-1 {x=0}", "global 0"),
        ("global 1 x {arret=1}", "arret"),
        ("par a=1/4", "takes '1/4' for 1"),
        ("X'=2", "declared in line 1"),
        ("u[1..2](0)=u1+1\nu[1..2]'=0", "uses u1"),
        ("init q=1", "no differential equation"),
        ("y'=__import__('os')", "expected"),
        ("y'=f(x)\nf(u)=f(u)", "calls itself"),
        ("y'=" + "(" * 60 + "x" + ")" * 60, "nested"),
        ("y[0..999999]'=1", "members"),
        ("y'=sum(0,100000000)of(x)", "limit"),
        ("y'=f40(x)\nf0(u)=u\n" + "".join(f"f{k + 1}(u)=f{k}(u)+f{k}(u)\n" for k in range(40)), "limit"),
        ("a=b\nb=a\ny'=a", "circular"),
    ],
    ids=lambda text: text[:20],
)
def test_the_rest_is_refused_by_name_and_line(read, line, cause):
    with pytest.raises(ej.InputError, match=f"line 2: .*{cause}"):
        read(f"x'=-x\n{line}\n")
