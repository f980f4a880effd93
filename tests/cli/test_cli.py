import csv
import importlib
import io
import os
import pickle
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm
from jaxmort.cli import csv_output, notation, wording
from jaxmort.cli.app import main
from jaxmort.cli.flags import Model, Source
from jaxmort.cli.modelling import built_law, fit_options
from jaxmort.remedies import either, option

pytestmark = pytest.mark.filterwarnings("default::jaxmort.OverdispersionWarning")

DATA = "--example denmark --ages 70-89 --select year=2011-2012"
FIT = f"fit gompertz {DATA}"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder. The compilation cache would outlast it in this process, so it is off."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("JAXMORT_NO_CACHE", "1")
    return lambda line: Outcome(main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture(scope="module")
def recent(denmark):
    return denmark.select(year=[2011, 2012]).between(70, 89)


def python(code, folder, **variables):
    own = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    environment = own | {"XDG_CACHE_HOME": str(folder / "cache")} | variables
    return subprocess.run([sys.executable, *code], env=environment, cwd=folder, capture_output=True, text=True)


def table(path, keys=2):
    return pd.read_csv(path, index_col=list(range(keys)))


def write_towns(path, names, key="group"):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        rows = [(n, age, round(50 * np.exp(0.1 * (age - 70))), 1e4) for n in names for age in range(70, 90)]
        csv.writer(file).writerows([(key, "age", "deaths", "exposure"), *rows])


def test_help_and_version_load_neither_jax_nor_pandas(tmp_path):
    code = """
import sys
import time
from jaxmort.cli.app import main
assert not any(main([*command, "--help"]) for command in ([], ["fit"], ["compare"], ["lifetable"], ["laws"]))
assert not {"jax", "pandas", "numpy", "matplotlib"} & set(sys.modules)
"""
    done = python(["-c", code], tmp_path)
    assert (done.returncode, done.stdout.count("Examples:")) == (0, 5)
    assert python(["-m", "jaxmort", "--version"], tmp_path).stdout == f"jaxmort {jm.__version__}\n"
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::jaxmort.OverdispersionWarning")
def test_fit_writes_what_the_library_gives(run, recent):
    done = run(f"{FIT} --bootstrap 20 --seed 3 --level 0.9 --predict hazard=80,85 --predict survival --out a/b")
    fit = jm.fit("gompertz", recent)
    boot = fit.bootstrap(20, seed=3)
    assert done.status == 0
    assert "4 fits: 4 converged" in done.out
    for name, expected in {"params": fit.params, "se": fit.se, "bootstrap_se": boot.se}.items():
        pd.testing.assert_frame_equal(table(f"a/b/{name}.csv"), expected, check_names=False, check_index_type=False)
    assert_allclose(table("a/b/intervals.csv", 3), boot.interval(level=0.9))
    predictions = table("a/b/predictions.csv", 4)
    assert_allclose(predictions.xs("hazard", level="quantity"), boot.interval("hazard", [80, 85], level=0.9))
    assert len(predictions) == 4 * (2 + 20)
    assert table("a/b/stats.csv")["replicates_converged"].tolist() == [20] * 4
    assert_allclose(jm.load("a/b/fit.npz").params, fit.params)
    assert_allclose(jm.load("a/b/bootstrap.npz").params, boot.params)
    assert not list(Path("a/b").glob(".*"))


def test_options_reach_the_fit(run):
    flags = "--origin 70 --bounds b=:0.09 --start a=0.02 --covariance quasi --search 2 --max-iterations 90"
    assert run(f"{FIT} {flags} --pool sex --out r").status == 0
    fit = jm.load("r/fit.npz")
    options = fit.solved.problem.options
    assert (options.origin, options.covariance, options.search, options.max_iterations) == (70, "quasi", 2, 90)
    assert options.start == {"a": 0.02}
    assert fit.params["b"].to_dict() == {2011: 0.09, 2012: 0.09}


def test_a_joint_fit_writes_coefficients(run):
    done = run(f"{FIT} --formula a=sex --fit-by '' --out r")
    coef = table("r/coef.csv")
    assert list(coef.index) == [("a", "Intercept"), ("a", "sex[T.male]"), ("b", "Intercept")]
    assert_allclose(table("r/coef_intervals.csv")["estimate"], coef["estimate"])
    assert "Coefficients, with 95% delta intervals" in done.out


def test_flags_build_laws_and_sweeps():
    assert list(built_law("gompertz+constant", Model(frailty="gamma")).parameters) == ["a", "b", "c", "sigma2"]
    assert "rho1" in built_law("weibull", Model(mixture=2)).parameters
    options = fit_options(Source(ages="80+"), Model(fixed=["omega=110-120:5", "c=1e-4"], free=["a,b"], loss="rate"))
    assert options["fixed"] == {"omega": [110, 115, 120], "c": 1e-4}
    assert (options["ages"], options["free"], options["loss"]) == ((80, np.inf), ["a", "b"], "rate")


def test_plot_writes_the_figures_that_suit(run):
    assert run(f"{FIT} --predict hazard=80 --plot --out r").status == 0
    figures = {path.stem: path.read_bytes()[:4] for path in Path("r").glob("*.png")}
    kinds = ["rates", "residuals", "residual_surface", "parameters", "aging_rate", "predicted_hazard"]
    assert figures == dict.fromkeys(kinds, b"\x89PNG")


def test_results_are_replaced_only_when_asked(run):
    Path("r").mkdir()
    for name in ("params.csv", "coef.csv", "notes.txt"):
        Path("r", name).write_text("mine")
    refused = run("fit gompertz missing.csv --out r")  # before the data are even read
    assert (refused.status, Path("r/params.csv").read_text()) == (2, "mine")
    assert "already holds params.csv, coef.csv; add --force" in refused.err
    assert "left as they were in r: coef.csv" in run(f"{FIT} --out r --force").err
    assert (len(table("r/params.csv")), Path("r/notes.txt").read_text()) == (4, "mine")
    assert "is an input" in run("fit gompertz r/params.csv --out r --force").err
    assert "r/notes.txt is a file" in run(f"{FIT} --out r/notes.txt/deeper").err


@pytest.mark.parametrize(
    ("failure", "status", "line"),
    [(KeyboardInterrupt(), 130, "interrupted"), (OSError(28, "No space left", "r"), 1, "error: r: No space left")],
)
def test_a_failure_while_writing_leaves_the_old_results(run, monkeypatch, failure, status, line):
    def save(*arguments):
        raise failure

    Path("r").mkdir()
    Path("r/params.csv").write_text("old")
    monkeypatch.setattr(jm.Fit, "save", save)
    assert run(f"{FIT} --covariance quasi --out r --force") == (status, "", f"jaxmort: {line}\n")
    assert {path.name: path.read_text() for path in Path("r").iterdir()} == {"params.csv": "old"}


INTERRUPTING = {
    "collected": "class Dropped:\n    def __del__(self): signal.raise_signal(signal.SIGINT)\ndef go(): Dropped()",
    "imported": "signal.raise_signal(signal.SIGINT)\ndef go(): pass",
}


@pytest.mark.parametrize("where", INTERRUPTING)
def test_ctrl_c_is_neither_lost_in_a_finaliser_nor_raised_in_an_import(run, monkeypatch, tmp_path, where):
    def listing():
        importlib.import_module(where).go()
        for _ in range(3000):
            time.sleep(0.01)

    (tmp_path / f"{where}.py").write_text(f"import signal\n{INTERRUPTING[where]}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("jaxmort.cli.commands.laws_command.listing", listing)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    try:
        assert run("laws") == (130, "", "jaxmort: interrupted\n")
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert sys.modules.pop(where).go


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fitt", "No such command"),
        ("fit", "Missing argument"),
        (f"{FIT} --bootstrap many", "--bootstrap"),
        (f"{FIT} --nonsense", "See `jaxmort fit --help`"),
        ("fit gompertz", "name a file"),
        ("fit gompertz missing.csv", "missing.csv"),
        (f"fit gompetz {DATA}", "did you mean 'gompertz'"),
        ("fit gompertz --example danmark", "did you mean 'denmark'"),
        (f"{FIT} data.csv", "stands in for files"),
        (f"{FIT} --per 1000", "--per says how to read a file"),
        (f"{FIT} --ages 90-30", "--ages takes"),
        ("fit gompertz --example swedish_men_1983 --ages 0-99", "outside the data"),
        (f"{FIT} --select sex", "--select takes a name, '='"),
        (f"{FIT} --select year=1990", "names 'year' twice"),
        (f"{FIT} --select sex=male,other", "the data have sex female, male"),
        (f"{FIT} --select age=70", "choose ages with --ages"),
        (f"{FIT} --select region=north", "unknown key in --select"),
        (f"{FIT} --fixed z=1", "in --fixed 'z'"),
        (f"{FIT} --fixed b=high", "--fixed needs a number"),
        (f"{FIT} --bounds b=0-1", "LOW:HIGH"),
        (f"{FIT} --formula a=smoker", "unknown column in a formula"),
        (f"{FIT} --loss poison", "did you mean 'poisson'"),
        (f"{FIT} --level 95", "level must lie between"),
        (f"{FIT} --interval percentile", "needs --bootstrap"),
        (f"{FIT} --interval profile --bootstrap 9", "uses no replicates"),
        (f"{FIT} --bootstrap-kind residual", "needs --bootstrap"),
        (f"{FIT} --predict ../x", "unknown quantity"),
        (f"{FIT} --predict annuity", "needs --interest"),
        (f"{FIT} --predict qx=0-1000000000", "more than 5,000 values"),
        (f"{FIT} --predict component_share", "no components"),
        (f"{FIT} --until 90", "--until needs --predict"),
        (f"{FIT} --plot", "needs --out"),
        (f"compare gompertz {DATA}", "at least two"),
        (f"lifetable {DATA} --origin 0", "--origin is for a fitted table"),
        (f"lifetable {DATA} --law gompertz --method hmd", "cannot go with --law"),
        ("laws gomperz", "did you mean"),
    ],
)
def test_bad_input_gets_one_line(run, line, message):
    done = run(f"{line} --out r" if "--example" in line and "--plot" not in line else line)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert done.err.startswith("jaxmort: error: ")
    assert message in done.err
    assert not list(Path().iterdir())


@pytest.mark.filterwarnings("default::jaxmort.FitWarning")
def test_failed_fits_are_a_warning_and_an_error_only_if_all_fail(run):
    write_towns("towns.csv", ["a"])
    with Path("towns.csv").open("a") as file:
        file.writelines(f"b,{age},0,10\n" for age in range(70, 90))
    some = run("fit gompertz towns.csv --out r")
    assert (some.status, some.err.count("\n")) == (0, 1)
    assert some.err.startswith("jaxmort: warning: 1 of 2 fits did not converge")
    assert run("fit gompertz towns.csv --select group=b --bootstrap 5 --out none").status == 1
    assert table("none/stats.csv", 1)["status"].tolist() == ["no_deaths"]


def test_text_from_a_file_stays_text(run):
    write_towns("towns.csv", ["=1+1", "../../up", "@SUM(A1)", "x\x1b[2J", "Åre, north"], key="=key")
    done = run("fit gompertz towns.csv --by =key --out r")
    rows = list(csv.reader(io.StringIO(Path("r/params.csv").read_text("utf-8"))))
    assert [row[0] for row in rows] == ["'=key", "../../up", "'=1+1", "'@SUM(A1)", "x [2J", "Åre, north"]
    assert table("r/stats.csv", 1)["loglik"].lt(0).all()
    assert "\x1b" not in done.out
    assert sorted(path.name for path in Path().iterdir()) == ["r", "towns.csv"]


@pytest.mark.parametrize(
    ("text", "written"),
    [("-1.5e3", "-1.5e3"), ("+2", "+2"), ("-1+1", "'-1+1"), (" =1", "' =1"), ("a;=1", "a;'=1"), ("1-5", "1-5")],
)
def test_formulas_are_marked_and_numbers_are_not(text, written):
    assert csv_output.as_text(text) == written


def test_a_key_may_have_the_name_of_a_column():
    written = io.StringIO()
    csv_output.write_csv(pd.DataFrame({"a": [-1.0]}, pd.Index(["-x"], name="a")), written)
    assert written.getvalue() == "a,a\n'-x,-1.0\n"


def test_notation():
    assert notation.numbers("--at", "0, 1,5-20:5") == [0, 1, 5, 10, 15, 20]
    assert notation.numbers("--fixed", "0.1-0.3:0.1,-1e-3") == [0.1, 0.2, 0.3, -0.001]
    assert [notation.age_range(text) for text in ("30-99", "30-99+", "0.5+")] == [(30, 99), (30, 99), (0.5, np.inf)]
    assert notation.bounds("-1:") == (-1, None)


@pytest.mark.parametrize(
    ("message", "in_python", "in_flags"),
    [
        ("set " + either(*map(option, ["start", "ages"])), "set start= or ages=", "set --start or --ages"),
        (option("per", 1000) + ".", "per=1000.", "--per 1000."),
        (option("quantity", "mx", "qx", "lx"), "quantity='mx', 'qx' or 'lx'", "--quantity mx, qx or lx"),
        (option("by", ["file", ...]), "by=['file', ...]", "--by file,..."),
        (option("by", of="fit"), "by=", "--fit-by"),
        (
            option("columns", {"deaths": "All D", "weight": None}),
            "columns={'deaths': 'All D', 'weight': None}",
            "--column 'deaths=All D' --column weight=",
        ),
        ("the first is origin=, loss='x'",) * 3,
    ],
)
def test_each_side_words_a_remedy(message, in_python, in_flags):
    error = pickle.loads(pickle.dumps(jm.InputError(message)))
    assert (str(error), wording.in_flags(error)) == (in_python, in_flags)


def test_reader_flags_and_selection(run):
    Path("wide.txt").write_bytes("age;1990-1994;1995-1999\n80;100,5;90\n81+;200;180\n".encode("cp1251"))
    flags = "--quantity mx --per 1000 --decimal , --encoding cp1251 --select year=1990-1994"
    assert_allclose(pd.read_csv(io.StringIO(run(f"lifetable wide.txt {flags}").out))["mx"], [0.1005, 0.2])
    Path("own.csv").write_text('town,age,claims,exposure\n"a, b",80+,5,50\nc,80+,6,50\n')
    done = run("lifetable own.csv --by town --column deaths=claims --select 'town=a, b'")
    assert pd.read_csv(io.StringIO(done.out))[["town", "ex"]].to_numpy().tolist() == [["a, b", 10]]
    done = run("lifetable --example denmark --select sex=male --cohorts --select cohort=1900-1910:5 --ages 75+")
    assert pd.read_csv(io.StringIO(done.out))["cohort"].unique().tolist() == [1900, 1905, 1910]


def test_lifetable_from_data_and_from_a_law(run, denmark):
    done = run("lifetable --example denmark --method hmd --at 0,1,5-95:5 --radix 1 --out r")
    expected = jm.life_table(denmark, method="hmd", ages=[0, 1, *range(5, 96, 5)], radix=1)
    pd.testing.assert_frame_equal(pd.read_csv("r/lifetable.csv"), expected, check_dtype=False)
    assert "Wrote to r: lifetable.csv" in done.out
    graduated = pd.read_csv(io.StringIO(run(f"lifetable {DATA} --law gompertz --at 70-100:10").out))
    assert graduated["age"].tolist() == [70, 80, 90, 100] * 4
    assert_allclose(graduated["ex"][0], expected.set_index(["sex", "year", "age"])["ex"]["female", 2011, 70], atol=0.3)


def test_compare(run):
    done = run(f"compare constant,gompertz {DATA} --out r")
    assert table("r/compare.csv", 3)["aic_rank"].tolist() == [2, 1] * 4
    assert done.out.splitlines()[2].split() == ["gompertz", "4", "4", "4", "1"]
    assert run(f"compare constant,gompertz {DATA} --pool sex,year").out.splitlines()[1].split()[0] == "gompertz"


def test_laws(run):
    assert set(jm.laws.names()) <= set(run("laws").out.split())
    law, text = jm.laws.get("modified_demoivre"), run("laws modified_demoivre").out
    assert all(fact in text for fact in (law.formula, law.source, law.ages, *law.parameters, "fixed at 122.45"))


def test_one_checkpoint_serves_the_fit_and_the_bootstrap(run):
    line = f"{FIT} --bootstrap 20 --checkpoint work"
    assert run(f"{line} --out first").status == 0
    chunks = {path: path.stat().st_ino for path in Path("work").glob("*/*.npz")}
    assert {path.parent.name for path in chunks} == {"fit", "bootstrap"}
    assert run(f"{line} --out second").status == 0
    assert {path: path.stat().st_ino for path in chunks} == chunks
    assert Path("first/intervals.csv").read_text() == Path("second/intervals.csv").read_text()
    assert "made from other data or options" in run(f"{line} --seed 1").err


def test_a_cluster_gives_the_same_result(run):
    distributed = pytest.importorskip("distributed")
    line = f"{FIT} --bootstrap 20"
    settings = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    private = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(**settings, dashboard_address=None, scheduler_kwargs=private) as cluster:
        assert run(f"{line} --scheduler {cluster.scheduler_address} --out there").status == 0
        assert cluster.scheduler.n_tasks >= 2
        misspelt = cluster.scheduler_address.replace("tcp", "tpc")
        assert "cannot reach a Dask scheduler" in run(f"{line} --scheduler {misspelt}").err
    assert run(f"{line} --out here").status == 0
    assert Path("there/intervals.csv").read_text() == Path("here/intervals.csv").read_text()


def test_the_readers_advise_flags(run):
    Path("wide.csv").write_text("age,2020,2021\n60,12.1,11.8\n61,13.5,13.0\n62+,94.9,94.6\n")
    assert "--quantity mx, qx or lx" in run("lifetable wide.csv").err
    assert "--per 1000" in run("lifetable wide.csv --quantity mx").err
    assert run("lifetable wide.csv --quantity mx --per 1000").status == 0


def test_selecting_is_not_advised_when_reading_runs_out_of_memory(run, monkeypatch):
    def exhausted(*files, **options):
        raise MemoryError

    monkeypatch.setattr("jaxmort.cli.inputs.read", exhausted)
    said = run("lifetable large.csv").err
    assert "out of memory while reading" in said
    assert "--select" not in said
