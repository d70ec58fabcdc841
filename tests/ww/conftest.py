import pytest

from tgc_models import ww


@pytest.fixture(scope="session")
def signal():
    """All three flavours at 172 GeV, with radiation."""
    return ww.generate(100_000, seed=1)


@pytest.fixture(scope="session")
def detected(signal):
    return ww.Detector().simulate(signal, seed=2)


@pytest.fixture(scope="session")
def few():
    return ww.generate(300, sqrt_s=200.0, seed=3)


@pytest.fixture(scope="session")
def on_shell():
    """Events that meet the fit's constraints: Ws of negligible width, and no radiation."""
    narrow = ww.Electroweak(w_width=1e-5)
    return ww.generate(30_000, isr=False, coulomb=False, diagrams="cc03", electroweak=narrow, seed=4)


@pytest.fixture(scope="session")
def momentum():
    """Read a particle's four-momenta from a table, as (events, 4)."""
    return lambda table, name: table[[f"{name}_{part}" for part in ("e", "px", "py", "pz")]].to_numpy()
