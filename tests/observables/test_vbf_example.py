import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from tgc_models import TGCWarning


@pytest.mark.study
def test_gives_intervals_and_gains_and_names_what_is_barely_constrained(shared, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["vbf_higgs.py", str(shared / "public" / "smeftsim_vbf_higgs.lhe.gz")])
    with pytest.warns(TGCWarning):
        example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "vbf_higgs.py"))
    printed, errors = capsys.readouterr().out, example["errors"]
    assert all(f"{name} in [" in printed for name in ("chbox", "chdd", "chw", "chb", "chwb"))
    named = {name for line in printed.splitlines() if "barely" in line for name in line.split(": ")[1].split(", ")}
    assert "chdd" in named
    assert "chw" not in named
    # chbox multiplies every weight alike, so that only the count can tell of it.
    assert errors["observable", "chbox"] == pytest.approx(errors["rate alone", "chbox"], rel=1e-3)
    # Each of the two errors is known to about 3%.
    assert errors["m_jj", "chw"] / errors["observable", "chw"] > 1 + 3 * np.sqrt(2) * 0.03
