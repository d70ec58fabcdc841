import pytest

from tgc_models import Channel, Normalisation, Quadratic, Shape, Simulation, TGCError
from tgc_models.core.channel import affected_samples, observe

SAMPLE = Simulation({"x": [1.0, 2.0]}, [1.0, 1.0])


def test_an_observable_is_restricted_and_freed_of_its_factor_per_event():
    def observable(events):
        return Quadratic(["a", "b"], [[1, 2, 3, 4, 5, 6]] * 2) * events.x

    assert observe(observable, SAMPLE.events, ["b"]).coefficients.tolist() == [[1, 3, 6]] * 2
    with pytest.raises(TGCError, match="not positive at zero couplings for 1 events, first in row 1"):
        observe(observable, SAMPLE.events.assign(x=[1.0, 0.0]), ["b"])
    with pytest.raises(TGCError, match="one polynomial for each of the 2 events"):
        observe(lambda events: events.x, SAMPLE.events, ["b"])


@pytest.mark.parametrize(
    ("sample", "positions"), [("all", [0, 1, 2]), ("signal", [0]), ("backgrounds", [1, 2]), (1, [2])]
)
def test_the_samples_that_a_systematic_changes(sample, positions):
    backgrounds = [SAMPLE, SAMPLE]
    channel = Channel("mu", SAMPLE, luminosity=1, backgrounds=backgrounds)
    backgrounds.clear()
    assert affected_samples(channel, Normalisation("n", 0.1, sample=sample)) == positions


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"luminosity": 0}, "greater than zero"),
        ({"name": ""}, "non-empty"),
        ({"signal": SAMPLE.events}, "must be a Simulation"),
        ({"signal": SAMPLE.select("x > 5")}, "has no events"),
        ({"backgrounds": SAMPLE}, "list of Simulation"),
        ({"observable": Quadratic}, "must be a function"),
        ({"systematics": [Normalisation("n", 0.1, sample=0)]}, "has 0 backgrounds"),
        ({"systematics": [Shape("s", up=SAMPLE, down=SAMPLE, sample=-1)]}, "has 0 backgrounds"),
    ],
)
def test_bad_channels(options, message):
    with pytest.raises(TGCError, match=message):
        Channel(**{"name": "mu", "signal": SAMPLE, "luminosity": 1.0} | options)


def test_bad_systematics():
    with pytest.raises(TGCError, match="fraction above -1"):
        Normalisation("n", -1)
    with pytest.raises(TGCError, match="must both be Simulation"):
        Channel("mu", SAMPLE, luminosity=1, systematics=[Shape("s", up=SAMPLE, down=None)])
