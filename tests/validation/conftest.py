from importlib import util
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def script():
    """Import a benchmark or an example by its path in the repository."""

    def script(name):
        spec = util.spec_from_file_location(Path(name).stem, Path(__file__).parents[2] / name)
        module = util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    return script
