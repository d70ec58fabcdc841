"""The learned observable on WW events after the detector, judged on events that it never saw."""

import numpy as np
import pytest

import tgc_models as tgc
from tgc_models import ww

pytestmark = pytest.mark.study

COUPLINGS = ["alpha_wphi", "alpha_w", "alpha_bphi"]
MOMENTA = [f"{name}_{part}" for name in ("lepton", "neutrino", "jet1", "jet2") for part in ("e", "px", "py", "pz")]


def simulate(seed):
    return ww.Detector().simulate(ww.generate(300_000, sqrt_s=172.0, seed=seed), seed=seed + 1)


def train(sample, start):
    features = [*MOMENTA, "lepton_charge", "flavour"]
    return tgc.LearnedObservable.train(sample, features=features, couplings=COUPLINGS, start=start, seed=5)


@pytest.fixture(scope="module")
def training():
    return simulate(1)


@pytest.fixture(scope="module")
def independent():
    return simulate(3)


@pytest.fixture(scope="module")
def unaided(training):
    return train(training, None)


def shares(observable, sample):
    """The information on each coupling, over that of the matrix element."""
    observables = {"learned": observable, "element": ww.MatrixElement()}
    budget = tgc.information_budget([tgc.Channel("all", sample, luminosity=10.0)], COUPLINGS, observables=observables)
    return budget.table("element").loc["learned", "share"]


def test_nearly_matches_the_matrix_element_without_knowing_it(unaided, independent):
    assert (shares(unaided, independent) >= 0.95).all()


def test_is_no_worse_than_the_matrix_element_that_it_starts_from(training, independent):
    assert (shares(train(training, ww.MatrixElement()), independent) >= 1).all()


def test_the_unbinned_fit_is_unbiased_and_covers_where_the_naive_one_does_not(unaided, training, independent):
    name, truth = "alpha_wphi", {"alpha_wphi": 1.0}

    def deviations(observable):
        model = tgc.UnbinnedModel([tgc.Channel("all", training, observable, luminosity=200.0)], [name])
        study = tgc.run_toys(model, truth, n=1000, seed=6, pool={"all": independent})
        bias, coverage = study.bias(name), study.coverage(name)
        # The fluctuations of the two simulations shift all toys alike.
        share = sum(
            model.expected_events(truth)["all"] / each.effective_size(truth) for each in (training, independent)
        )
        error = np.hypot(bias.error, study.rms(name).value * np.sqrt(share))
        return np.abs([bias.value / error, (coverage.value - 0.6827) / coverage.error])

    assert (deviations(unaided) < 3).all()
    assert (deviations(ww.MatrixElement()) > 3).all()
