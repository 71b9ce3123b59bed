import jax
import pytest

from clipax.engine import driver


@pytest.fixture
def compiles():
    """The names of the functions that XLA compiles from now on."""
    names = []

    def listener(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield names
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture
def short_chunks(monkeypatch):
    """Chunks of 7 steps, which end in the middle of epochs."""
    next_chunk = driver._next_chunk

    def short(position, steps, last, allowed, capacity):
        return next_chunk(position, steps, last, 7, capacity)

    monkeypatch.setattr(driver, "_next_chunk", short)
