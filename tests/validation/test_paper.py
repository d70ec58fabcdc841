"""tgc-models reproduce: quickly for its files, and at full size against the paper."""

import json

import numpy as np
import pytest

import tgc_models as tgc
from tgc_models.cli.main import main
from tgc_models.cli.reproduce import figures, tables
from tgc_models.cli.reproduce.experiment import Experiment
from tgc_models.cli.reproduce.published import COUPLINGS, RESULTS
from tgc_models.inference import engine

METHODS = ["perfect", "naive", "binned", "calibration"]


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def test_an_interrupted_run_resumes_and_writes_the_table_and_figures(tmp_path, monkeypatch, capsys):
    words, batches, fit_batch = ["reproduce", "--toys=200", "--events=20000", f"--out={tmp_path}"], [], engine.fit_batch

    def interrupted_once(*arguments):
        batches.append(arguments)
        if len(batches) == 3:
            raise KeyboardInterrupt
        return fit_batch(*arguments)

    monkeypatch.setattr(engine, "fit_batch", interrupted_once)
    assert main(words) == 130
    assert not (tmp_path / "table1.json").exists()
    assert main(words) == 0
    assert len(batches) == len(RESULTS) + 1  # a batch for each study, and only the interrupted one twice

    table, details = read(tmp_path / "table1.json"), read(tmp_path / "details.json")
    keys = ["mean", "rms", "core_width", "pull_width", "coverage"]
    shape = {method: {coupling: list(row) for coupling, row in rows.items()} for method, rows in table.items()}
    assert shape == dict.fromkeys(METHODS, dict.fromkeys(COUPLINGS, keys))
    assert details["version"] == 1
    assert len(set(details["seeds"].values())) == len(details["seeds"])
    for entry in details["studies"]:
        study = entry["study"]
        ((coupling, summary),) = study["summary"].items()
        assert study["independent_pool"]
        if summary["truth"]:
            # Samples this small add as much again to the error.
            assert abs(summary["bias"]) < 4 * 2 * summary["bias_error"]
        else:
            assert table[entry["method"]][coupling]["mean"] == pytest.approx(summary["bias"])
            assert all(table[entry["method"]][coupling][key] == summary[key] for key in keys[1:])
    assert (tmp_path / "table1.txt").read_text(encoding="utf-8") in capsys.readouterr().out
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in figures.NAMES)
    assert not list(tmp_path.glob(".*.batches"))


@pytest.mark.filterwarnings("ignore::tgc_models.TGCWarning")
def test_failed_toys_are_shown():
    experiment = Experiment.simulate(3000, 1)
    channel = tgc.Channel("mu", experiment.simulation["mu"], tgc.ww.MatrixElement(), luminosity=1.0)
    study = tgc.run_toys(tgc.CalibrationModel([channel], ["alpha_wphi"]), n=100, seed=1)
    empty = np.count_nonzero(study.n_events["mu"] == 0)
    text = tables.text(experiment, {("calibration", "alpha_wphi", truth): study for truth in (0.0, 2.0)})
    assert empty > 0
    assert f"Failed: {empty} calibration fits at alpha_wphi = 0 (too_few_events)" in text


@pytest.mark.study
def test_the_widths_are_those_of_the_paper(tmp_path):
    assert main(["reproduce", "--toys=10000", f"--out={tmp_path}"]) == 0
    table = read(tmp_path / "table1.json")
    # The naive fit is left out: it is biased towards zero by an amount that depends on the selection.
    for method in ("perfect", "binned", "calibration"):
        for coupling, tolerance in zip(COUPLINGS, (0.2, 0.2, 0.3), strict=True):
            ours, theirs = table[method][coupling], RESULTS[method, coupling, 0.0]["width"].value
            assert [ours["rms"], ours["core_width"]] == pytest.approx([theirs, theirs], rel=tolerance)
    for entry in read(tmp_path / "details.json")["studies"]:
        ((_, summary),) = entry["study"]["summary"].items()
        assert not entry["study"]["failures"]
        if summary["truth"]:
            theirs = entry["published"]["mean"]
            error = np.hypot(theirs["error"], summary["bias_error"])
            assert summary["truth"] + summary["bias"] == pytest.approx(theirs["value"], abs=3 * error)
