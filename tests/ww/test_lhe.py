import numpy as np
import pandas as pd
import pytest

import tgc_models as tgc
from tgc_models import ww


@pytest.mark.parametrize("name", ["events.lhe", "events.lhe.gz"])
def test_written_events_read_back(few, tmp_path, name):
    ww.write_lhe(few.events, tmp_path / name, sqrt_s=200, cross_section=7.5)
    pd.testing.assert_frame_equal(
        ww.events_from_lhe(tmp_path / name)[few.events.columns], few.events, check_dtype=False
    )


def test_a_weighted_simulation_is_refused(few, tmp_path):
    with pytest.raises(tgc.TGCError, match="unweight"):
        ww.write_lhe(few, tmp_path / "events.lhe", sqrt_s=200, cross_section=7.5)


@pytest.fixture(scope="module")
def born():
    return ww.generate(60_000, flavours="mu", isr=False, coulomb=False, seed=8)


def features(events):
    element = ww.MatrixElement(fold_jets=False)(events)
    optimal = pd.DataFrame(element.gradient() / element.at()[:, None], columns=element.couplings)
    return pd.concat([np.tanh(optimal), ww.angles(events), events[["lepton_e", "jet1_e", "jet1_pz"]]], axis=1)


@pytest.mark.parametrize(
    ("name", "charge", "point"),
    [("sm_mu_minus", -1, {}), ("sm_mu_plus", 1, {}), ("alpha_wphi_0.8", -1, {"alpha_wphi": 0.8})],
)
def test_madgraphs_events_are_distributed_as_ours(shared, born, name, charge, point):
    events = ww.events_from_lhe(shared / "reference" / "events" / f"{name}.lhe.gz")
    assert (events.lepton_charge == charge).all()
    ours = born.select(f"lepton_charge == {charge}")
    theirs, means = features(events), np.average(features(ours.events), weights=ours.weights.at(point), axis=0)
    errors = theirs.std() * np.sqrt(1 / len(theirs) + 1 / ours.effective_size(point))
    assert (np.abs(theirs.mean() - means) < 4 * errors).all()
