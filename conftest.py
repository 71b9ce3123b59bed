"""Settings for the tests and for the examples in docstrings."""

import gc

import hypothesis
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pytest
import xarray as xr

import clipax

# Tracing makes millions of small objects, and collecting them less often saves a tenth of the time.
gc.set_threshold(50_000, 20, 100)
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_in_docstrings(doctest_namespace):
    doctest_namespace.update(clipax=clipax, jax=jax, jnp=jnp, np=np, optax=optax, xr=xr)


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_programs():
    """Thousands of programs in one process would use up its memory maps."""
    yield
    jax.clear_caches()
