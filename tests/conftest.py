import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

import tgc_models  # noqa: F401  (silences TensorFlow before any test imports zfit)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of MadGraph references and public files, which is not part of the repository."""
    folder = Path(os.environ.get("TGC_MODELS_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        pytest.skip("the reference and public files (../shared) are absent")
    return folder


@pytest.fixture(autouse=True)
def _clear_zfit_graphs():
    yield
    if "zfit" in sys.modules:
        sys.modules["zfit"].run.clear_graph_cache()
