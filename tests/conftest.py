"""Settings and fixtures for every test."""

import gc
import os
from pathlib import Path

import hypothesis
import pytest

pytest_plugins = ["compiler_settings", "command_fixtures"]

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

# Tracing makes objects by the million, and the collector would go over them again and again.
gc.set_threshold(50_000)
# Two workers fill the cores, and BLAS's threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

DATA = Path(os.environ.get("JAXGGM_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_data():
    """Read one of the R data sets that cannot be kept in the repository, or skip the test."""
    import pandas as pd

    def read(name):
        path = next(DATA.glob(f"{name}.csv*"), None)
        if path is None:
            pytest.skip(f"{name}.csv is GPL data from R; set JAXGGM_DATA to a folder that has it")
        return pd.read_csv(path)

    return read


@pytest.fixture
def x64():
    """Run the test with float64 enabled."""
    import jax

    with jax.enable_x64():
        yield
