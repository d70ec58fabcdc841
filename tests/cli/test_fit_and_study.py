import subprocess
import sys

import numpy as np
import pytest

import tgc_models as tgc
from tgc_models.inference import engine

pytestmark = pytest.mark.usefixtures("no_pages")

EDGES = [[-1, -0.5, 0, 0.5, 1]]
VARIABLES, BINS = '{ kind = "variables", variables = ["x"] }', "bins = [[-1, -0.5, 0, 0.5, 1]]"
STUDY = "\n[study]\ntoys = 600\nbatch_size = 100\nseed = 5\ntruth.c = 0.3\n"


def test_the_file_gives_the_fit_that_python_gives(results, analysis):
    path = analysis(
        ("version = 1", 'version = 1\nbounds.c = [-1, 1.5]\nread.select = "x > -0.9"'),
        ("[model]", '[model]\nmc_errors = "profiled"'),
        more="""read.select = "x < 0.8 or x > 0.9"
backgrounds = [{ path = "po*.parquet", scale = 0.1, select = "x > 0" }]
systematics = [
    { name = "tilt", up = "up.parquet", down = "down.parquet" },
    { name = "b", uncertainty = 0.3, sample = 0 },
]
[[systematics]]
name = "lumi"
uncertainty = 0.05
""",
    )
    found, cut = results(path), "x > -0.9 and (x < 0.8 or x > 0.9)"
    signal, pool, up, down = (
        tgc.read_simulation(path.parent / f"{name}.parquet", select=cut) for name in ("signal", "pool", "up", "down")
    )
    background = pool.replace(weights=pool.weights * 0.1).select("x > 0")
    systematics = [
        tgc.Normalisation("lumi", 0.05),
        tgc.Shape("tilt", up=up, down=down),
        tgc.Normalisation("b", 0.3, sample=0),
    ]
    channel = tgc.Channel("only", signal, luminosity=200, backgrounds=[background], systematics=systematics)
    model = tgc.BinnedModel([channel], variables=["x"], bins=EDGES, bounds={"c": (-1, 1.5)}, mc_errors="profiled")
    expected = tgc.fit(model, tgc.read_events(path.parent / "data.csv", select=cut))
    assert found["values"] == pytest.approx(dict(expected.values), abs=1e-7)
    assert found["errors"] == pytest.approx(dict(expected.errors), rel=1e-6)
    assert found["settings"] == expected.to_dict()["settings"]
    assert set(found["impacts"]["c"]) == {"lumi", "tilt", "b"}
    assert dict(tgc.load(path.parent / "analysis-results" / "result.tgc").values) == found["values"]


def test_asimov_data_return_their_point_and_say_that_the_data_are_unread(run, results, analysis):
    path = analysis(more='[asimov]\nat.c = -0.3\n[intervals]\nmethod = "toys"\ntoys = 2e2\nlevels = 0.9')
    found = results(path)
    assert found["values"]["c"] == pytest.approx(-0.3, abs=1e-4)
    assert [(each["cl"], each["method"]) for each in found["intervals"]["c"]] == [(0.9, "toys")]
    assert found["interval_toys"]["c"]["n"] == 200
    (line,) = [line for line in run("fit", path).err.splitlines() if "[asimov]" in line]
    assert line.startswith("warning: The analysis has")
    assert line.removeprefix("warning: ") in (path.parent / "analysis-results" / "result.json").read_text()


@pytest.mark.study
def test_a_learned_observable_gives_the_error_of_the_true_density(results, analysis):
    path = analysis(
        (VARIABLES, '{ kind = "learned", features = ["x"], folds = 2, width = 16 }'),
        (BINS, 'kind = "calibration"\nmc_errors = "off"'),
        more="[asimov]",
    )
    assert results(path)["errors"]["c"] == pytest.approx((200 / 3) ** -0.5, rel=0.05)


def test_only_unchanged_outputs_are_replaced(run, analysis):
    path = analysis()
    assert [run("fit", path, "--out", "out").status for _ in range(2)] == [0, 0]
    page = path.parents[1] / "out" / "report.html"
    page.write_text("my notes")
    assert "holds report.html, changed since" in run("fit", path, "--out", "out").error
    assert page.read_text() == "my notes"
    assert run("fit", path, "--out", "out", "--force").status == 0
    assert page.read_text() != "my notes"
    assert "is a file, not a folder" in run("fit", path, "--out", path / "below").error


def test_a_study_draws_from_its_pool(run, results, analysis):
    path = analysis(more=f'pool = "pool.parquet"{STUDY}')
    assert results(path, command="study")["independent_pool"]
    study = tgc.load(path.parent / "analysis-results" / "study.tgc")
    pool = tgc.read_simulation(path.parent / "pool.parquet")
    expected = tgc.run_toys(study.model, {"c": 0.3}, n=600, seed=5, batch_size=100, pool=pool)
    np.testing.assert_array_equal(study.estimates["c"], expected.estimates["c"])
    assert "not independent" in run("study", analysis(more='pool = "signal.parquet"')).error


def test_an_interrupted_study_resumes(run, results, analysis, monkeypatch):
    path = analysis(more=STUDY)
    whole, fit_batch, done = results(path, command="study"), engine.fit_batch, []

    def interrupted_once(job, index, size):
        done.append(index)
        if len(done) == 4:
            raise KeyboardInterrupt
        return fit_batch(job, index, size)

    monkeypatch.setattr(engine, "fit_batch", interrupted_once)
    assert run("study", path).status == 130
    assert results(path, command="study") == whole
    assert done == [0, 1, 2, 3, 3, 4, 5]
    assert not list(path.parent.glob("analysis-results/.*batches"))


@pytest.mark.study
def test_workers_change_nothing(results, analysis):
    path = analysis(more=STUDY)
    assert results(path, "--workers", 2, command="study") == results(path, command="study")


@pytest.mark.study
def test_a_cluster_changes_nothing(results, analysis):
    distributed = pytest.importorskip("distributed")
    path = analysis(more=STUDY)
    alone = results(path, command="study")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, processes=False, scheduler_kwargs={"dashboard": False}, **settings
    ) as cluster:
        assert results(path, "--scheduler", cluster.scheduler_address, command="study") == alone
        assert cluster.workers[0].state.executed_count >= 6


def test_help_imports_no_library_and_a_fit_no_tensorflow(analysis):
    code = """
import contextlib, sys
from tgc_models.cli.main import main
for command in ("demo", "generate", "inspect", "fit", "study"):
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert not {"numpy", "pandas", "pydantic"} & set(sys.modules)
from tgc_models.report import Report
Report.to_html = lambda self, path: path.write_text("")
assert main(["fit", sys.argv[1]]) == 0
assert not {"tensorflow", "zfit", "keras"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code, analysis()], check=True, capture_output=True)


def test_python_dash_m_fails_without_a_traceback(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tgc_models", "inspect", "absent"], capture_output=True, text=True, cwd=tmp_path
    )
    assert (done.returncode, done.stderr) == (1, "error: No file matches absent. Check the path.\n")
