import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from support import FITS, close

import ecojax as ej
from ecojax._cli import disk_cache
from ecojax._cli.main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            assert main(line.split()) == status
        except SystemExit as stop:
            assert stop.code == status
        out, err = capsys.readouterr()
        assert status != 2 or not out, "A mistake was noticed only after a result had been printed."
        return err if status else out

    return run


@pytest.mark.slow
def test_demo(run, tmp_path):
    out = run("demo")
    assert all(text in out for text in ("0.2438472052", "-0.4621070797", "0.540159", "[5/5"))
    assert {p.stem for p in (tmp_path / "ecojax-demo").glob("*.png")} == {"equilibria", "diagram", "sweep", "fit"}


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("models", "HastingsPowell"),
        ("models sir", "Kermack"),
        ("simulate NajiMustafa --set lam=0.02 --until 500 --points 2 --csv a.csv --plot a.svg", "6.515"),
        ("equilibria naji-mustafa --set lam=0.1 --json a.json", "7.69231"),
        ("hopf NajiMustafa lam --near 0.3 --set K=1000", "0.25539841"),
        ("diagram NajiMustafa lam=0.005:1.5 --no-cycles --plot a.png", "1.11873247"),
        pytest.param(
            "curve NajiMustafa lam=0.1:1 K=200:500 --kind cycle_fold --json a.json", "0.424559", marks=pytest.mark.slow
        ),
        pytest.param(
            "portrait RosenzweigMacArthur K=0.1:10 d=0.05:0.3 --plot a.png", "0 disagree", marks=pytest.mark.slow
        ),
        pytest.param("curve NajiMustafa lam=0.1:1 K=50:2000 --csv a.csv", "69.4419", marks=pytest.mark.slow),
        ("cycle NajiMustafa --set lam=0.5 --x0 10,10,10 --json a.json", "98.28956"),
        (
            "sweep NajiMustafa lam=0.3:1.4:4 --netcdf a.nc --csv a.csv --json a.json --plot a.png",
            "equilibrium of S and I",
        ),
        ("sensitivity NajiMustafa --point lam=0.2:0.3 --json a.json", "0.200182"),
    ],
)
def test_commands(run, tmp_path, line, text):
    assert text in run(line)
    assert all((tmp_path / word).stat().st_size for word in line.split() if word.startswith("a."))


def test_the_periodic_r0_prints_only_the_gains(run, tmp_path):
    equations = 'S = "1 - S - b*(1 + cos(t)/2)*S*I"\nI = "b*(1 + cos(t)/2)*S*I - (g + 1)*I"'
    (tmp_path / "m.toml").write_text(f"[equations]\n{equations}\n[parameters]\nb = 6\ng = 1\n")
    out = run("r0 m.toml I --forcing-period 2*pi --json r.json")
    assert "R0 = 3 " in out and "g" not in json.loads((tmp_path / "r.json").read_text())["terms"]["I"]


@pytest.mark.slow
def test_the_sensitivity_of_a_periodic_r0(run, tmp_path):
    equations = 'S = "1 - S - b*(1 + cos(t)/2)*S*I"\nI = "b*(1 + cos(t)/2)*S*I - (g + 1)*I"'
    (tmp_path / "m.toml").write_text(f"[equations]\n{equations}\n[parameters]\nb = 6\ng = 1\n")
    run("sensitivity m.toml --r0 I --forcing-period 2*pi --json s.json")
    # R0 = b/(g + 1).
    found = json.loads((tmp_path / "s.json").read_text())["elasticities"]
    close([found["b"], found["g"]], [1, -0.5], 1e-6)


def test_fit_writes_what_loads_again(run, tmp_path):
    ej.datasets.lynx_hare().to_dataframe().to_csv("pelts.csv", index=False, sep=";", decimal=",")
    assert "21 rows" in run("data pelts.csv")
    run(
        "fit LotkaVolterra pelts.csv --observe Hare=H,Lynx=L --free alpha,beta,gamma,delta,H(0),L(0) --noise "
        "lognormal --profile --out out"
    )
    close(ej.load_fit("out/fit.json").rss, FITS["lynx_hare_log"]["loss"], 1e-7)
    assert {p.name for p in (tmp_path / "out").iterdir()} == {
        "fit.json",
        "fit.png",
        "residuals.png",
        "profiles.png",
        "summary.txt",
    }


@pytest.mark.slow
def test_an_outbreak_by_dates_with_r0_a_forecast_and_a_comparison(run, tmp_path):
    # While the susceptibles last, I = 10 exp((b - 0.2) t), and the total of cases is its integral times b.
    (tmp_path / "m.toml").write_text('[equations]\nS = "1e12 - S"\nI = "b*I*S/1e12 - 0.2*I"\n[parameters]\nb = 0.4\n')
    totals = np.cumsum(np.random.default_rng(0).poisson(np.diff(50 / 3 * np.exp(0.3 * np.arange(1, 17)))))
    rows = [f"{day + 10}/03/2020,{total}" for day, total in enumerate(totals)]
    (tmp_path / "d.csv").write_text("\n".join(["date,cases", *rows]))
    line = "fit m.toml d.csv --cumulative cases --observe cases=new(b*I) --set I(0)=10,S(0)=1e12 --t0 2020-03-08"
    out = run(f"{line} --noise poisson --r0 I --forecast 2020-03-27 --out a")
    r0, low, high = map(float, next(own for own in out.splitlines() if own.startswith("R0")).split()[1:])
    assert low < 2.5 < high < low + 0.05 and "2020-03-27" in out
    forecast, rate = pd.read_csv("a/forecast.csv"), ej.load_fit("a/fit.json").estimates["b"] - 0.2
    close(r0, 5 * rate + 1, 1e-3)
    close(forecast["expected"], np.diff(10 * (rate + 0.2) / rate * np.exp(rate * np.arange(16, 20))), 1e-6)
    run(f"{line} --noise negative_binomial --json b.json")
    assert run("compare b.json a/fit.json").splitlines()[1].startswith("a/fit.json")
    assert "2020-03-29" in run("report b.json --forecast 19 --plot b.png")


@pytest.mark.slow
def test_noisy_runs(run):
    noisy = "RosenzweigMacArthur --set K=1.5 --noise N=0.1"
    assert "21.07" in run(f"fluctuations {noisy} --plot a.png --csv a.csv --json a.json")
    run(f"sweep {noisy} d=0.2:0.3:2 --until 0.01 --replicates 300 --csv b.csv --plot b.png")
    close(np.log(pd.read_csv("b.csv")["N"]).std(), 0.01, 0.1)


def test_an_unexpected_failure_is_one_line(run, monkeypatch):
    monkeypatch.delenv("ECOJAX_TRACEBACK")
    monkeypatch.setattr(ej, "equilibria", lambda *_, **__: 1 / 0)
    error = run("equilibria SIR", 1)
    assert "ZeroDivisionError" in error and error.count("\n") == 1


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        ("--tipping alfa", "Unknown"),
        ("--tipping alpha --kind hop", "Unknown kind"),
        ("--tipping alpha=2:1", "reversed"),
        ("--r0", "infected states"),
        ("--r0 X", "Unknown state"),
        ("--forecast 1910", "after the data"),
        ("--forecast tomorrow", "no dates"),
        ("--plot fit.docx", "cannot be written"),
        ("--json a --csv a", "same file"),
        ("--set H(0)=3 --x0 H=4", "different values"),
    ],
)
def test_flags_are_checked_before_the_fit(run, monkeypatch, flags, text):
    monkeypatch.setattr(ej, "fit", lambda *_, **__: pytest.fail("It was fitted."))
    assert text in run(f"fit LotkaVolterra lynx-hare --observe Hare=H {flags}", 2)


POND = {
    "pond.toml": '[equations]\nN = "a*temp"\n[parameters]\na = 1\n[inputs]\ntemp = "weather.csv"\n[initial]\nN = 1\n',
    "weather.csv": "day,temp\n0,10\n10,12\n",
    "counts.csv": "day,N\n0,1\n1,2\n2,4\n",
    "forecast.csv": "day,N\n0,1\n1,2\n2,4\n",
    "growth.ode": "x'=r*x\npar r=0.5\ndone\n",
}


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("simulate pond.toml --csv weather.csv", "is an input"),
        ("simulate pond.toml --json ./pond.toml", "is an input"),
        ("simulate pond.toml --input a=counts.csv --csv counts.csv", "is an input"),
        ("data counts.csv --csv=~/counts.csv", "is an input"),
        ("data counts.csv --csv symbolic.csv", "is an input"),
        ("data counts.csv --csv hard.csv", "is an input"),
        ("fit pond.toml forecast.csv --out .", "is an input"),
        ("data counts.csv --csv a.svg --plot A.svg", "same file"),
        ("convert pond.toml growth.ode", "ending .toml"),
    ],
)
def test_no_input_is_overwritten(run, tmp_path, monkeypatch, line, text):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name, content in POND.items():
        (tmp_path / name).write_text(content)
    (tmp_path / "symbolic.csv").symlink_to("counts.csv")
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "counts.csv")
    assert text in run(line, 2)
    assert {name: (tmp_path / name).read_text() for name in POND} == POND


def test_a_folder_holds_the_answers_of_one_fit(run, tmp_path):
    line = "fit LotkaVolterra lynx-hare --observe Hare=H,Lynx=L --free alpha,beta,gamma,delta,H(0),L(0) --out out"
    run(f"{line} --noise lognormal --forecast 1922")
    run("report out/fit.json --out out")
    assert (tmp_path / "out/forecast.csv").exists()
    run("report out/fit.json --out report")
    (tmp_path / "first.json").write_bytes((tmp_path / "out/fit.json").read_bytes())
    run(f"{line} --noise normal")
    assert not (tmp_path / "out/forecast.csv").exists()
    assert "another fit" in run("report first.json --out out", 2)
    assert "another fit" in run("report out/fit.json --out report", 2)


def test_each_warning_is_said_once(capsys, monkeypatch):
    def warning_twice(*_, **__):
        for message in ("Only warned.", "Only warned.", "Also printed."):
            warnings.warn(message, stacklevel=1)
        return "A result. Also printed."

    monkeypatch.setattr(ej, "equilibria", warning_twice)
    assert main(["equilibria", "SIR"]) == 0
    assert capsys.readouterr() == ("A result. Also printed.\n", "ecojax equilibria: warning: Only warned.\n")


def test_the_cache_loses_what_was_used_longest_ago(tmp_path):
    for age, name in enumerate(["jit_a-cache", "jit_b-cache", "jit_c-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    disk_cache.trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"jit_a-cache", "jit_b-cache", "notes.txt"}


def test_users_text_stays_text(run, tmp_path):
    (tmp_path / "in.csv").write_text("t,=1+1,$x^$\n0,@run,1\n1,@run,2\n")
    run("data in.csv --csv out.csv --plot out.png")
    assert (tmp_path / "out.csv").read_text().splitlines()[:2] == ["t,'=1+1,$x^$", "0.0,'@run,1.0"]
    assert json.loads(ej.equilibria(ej.models.NajiMustafa()).to_json())["version"] == 1


@pytest.mark.parametrize(
    ("line", "status", "text"),
    [
        ("simulate Naji", 2, "Unknown model"),
        ("simulate none.toml", 2, "Cannot read"),
        ("simulate SIR --set beta", 2, "NAME=VALUE"),
        ("simulate SIR --set beta=fast", 2, "not a number"),
        ("simulate SIR --csv no/where.csv", 2, "folder"),
        ("diagram SIR beta=2:1", 2, "reversed"),
        ("sweep SIR beta=1:2", 2, "COUNT"),
        ("simulate SIR --x0 I=5 --x0 R=3", 2, "twice"),
        ("sweep SIR beta=1:2:2 gamma=1:2:2 mu=1:2:2 --plot a.png", 2, "this has 3"),
        ("diagram SIR beta=1:2 --show Prey --plot a.png", 2, "Prey"),
        ("fit SIR lynx-hare", 2, "--observe"),
        ("reproduce darwin", 2, "Unknown paper"),
        ("hopf", 2, "required"),
        ("cycle NajiMustafa", 1, "equilibrium"),
    ],
)
def test_a_mistake_is_one_line(run, line, status, text):
    error = run(line, status)
    assert text in error and error.count("\n") == 1


def test_importing_is_light_and_the_command_keeps_a_cache(tmp_path):
    code = (
        "import sys, jax, ecojax; assert jax.config.jax_enable_x64 and not {'matplotlib', 'pandas', 'xarray'} & "
        "set(sys.modules)"
    )
    code += "; from ecojax._cli.main import main; sys.argv[1:] = ['equilibria', 'SIR']; main()"
    env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    subprocess.run([sys.executable, "-c", code], env={**env, "ECOJAX_CACHE": str(tmp_path)}, check=True)
    assert any(tmp_path.iterdir())


def test_arrays_are_set_by_entry_by_list_and_by_file(run, tmp_path):
    model = '[indices]\ni = 2\n[equations]\n"N[i]" = "a[i] + b[i] - d[i]*N[i]"\n[parameters]\n'
    (tmp_path / "m.toml").write_text(model + "a = [1, 1]\nb = [1, 1]\nd = [1, 1]\n")
    (tmp_path / "b.csv").write_text("100\n200\n")
    assert run("equilibria m.toml --set a=[23,46],b=b.csv --set d[1]=0.5").splitlines()[1].split()[:2] == ["123", "492"]
    assert "not an array" in run("equilibria m.toml --set a=[1;2]", 2)
