import errno
import json
import shutil
import time

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import clipax
from clipax import problems
from clipax.engine import checkpoint, driver, identity, parts
from tests.helpers import SAMPLES, heavy_ball, start_script, sweep
from tests.scripts.stored_sweep import ARGUMENTS, DATA


def run(folder=None, **changes):
    return sweep(**{**ARGUMENTS, **changes}, checkpoint=folder)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("finished"))
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.fixture
def chunks(monkeypatch):
    """The position from which each chunk starts."""
    positions, next_chunk = [], driver._next_chunk
    monkeypatch.setattr(driver, "_next_chunk", lambda *a: positions.append(a[0]) or next_chunk(*a))
    return positions


def test_a_finished_sweep_is_read_and_can_be_extended(folder, chunks):
    expected, longer = run(), run(epochs=9)
    chunks.clear()
    xr.testing.assert_identical(run(folder), expected)
    assert not chunks
    xr.testing.assert_identical(run(folder, epochs=9, memory_budget=1e4), longer)
    assert min(chunks) == (5, 0)
    assert len(list(folder.glob("part-*"))) == 1
    xr.testing.assert_identical(run(folder, epochs=9, record=4), longer.sel(epoch=[0, 4, 8, 9]))


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_it_goes_on_after_ctrl_c_or_a_full_disk(
    failure, tmp_path, short_chunks, chunks, monkeypatch
):
    expected, saves, write = run(epochs=40), [], checkpoint._files.replacing

    unbroken = len(chunks)

    def failing(path):
        saves.append(path)
        if len(saves) == 3:
            raise failure
        return write(path)

    with monkeypatch.context() as patch:
        # Workers wait for each save, so the sweep is under way when the second part fails.
        patch.setattr(checkpoint._files, "replacing", failing)
        patch.setattr(checkpoint.Checkpoint, "save_if_due", checkpoint.Checkpoint._save)
        offer = checkpoint.Checkpoint.offer
        patch.setattr(checkpoint.Checkpoint, "offer", lambda *a: offer(*a) or time.sleep(0.3))
        with pytest.raises(type(failure), match="intact" if failure.args else None):
            run(tmp_path, epochs=40)
    chunks.clear()
    xr.testing.assert_identical(run(tmp_path, epochs=40), expected)
    assert 0 < len(chunks) < unbroken


def test_a_failed_last_save_does_not_cost_the_result(tmp_path, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(parts, "_checkpointer", full)
    with pytest.warns(RuntimeWarning, match="could not be written"):
        xr.testing.assert_identical(run(tmp_path), run())
    assert [path.name for path in tmp_path.iterdir()] == ["clipax-checkpoint.json"]


def test_it_goes_on_after_kill_9_in_the_middle_of_a_save(tmp_path):
    process = start_script("stored_sweep.py", tmp_path, 3000)
    try:
        deadline = time.monotonic() + 300
        while not (any(tmp_path.glob("part-*")) and any(tmp_path.glob(".clipax-*/arrays*"))):
            assert process.poll() is None, process.stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.002)
    finally:
        process.kill()
        process.communicate()
    xr.testing.assert_identical(run(tmp_path, epochs=3000), run(epochs=3000))
    assert not any(tmp_path.glob(".clipax-*"))


def squared_loss(x, example):
    return problems.absolute_loss(x, example) ** 2


def cut_late(step):
    return heavy_ball(step * 1.0, lambda k: jnp.where(k < 10**5, 10.0, 0.5))


OTHER_FUNCTIONS = [
    ({"problem": problems.from_data(squared_loss, DATA, np.zeros(3))}, "its loss is another"),
    ({"optimizer": lambda step: heavy_ball(step, momentum=0.8)}, "its optimizer is another"),
    ({"optimizer": lambda step: optax.adam(step)}, "its optimizer is another"),
    ({"optimizer": cut_late}, "its optimizer is another"),
]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"step": [0.1, 0.4]}}, r"its grid is .*0\.3.*not .*0\.4"),
        ({"seeds": 4}, r"its seeds is \[0, 1, 2\], not \[0, 1, 2, 3\]"),
        ({"batch_size": 2}, "its batch_size"),
        ({"reshuffle": True}, "its reshuffle"),
        ({"problem": problems.phase_retrieval(m=10, n=3)}, "its problem"),
        (
            {
                "problem": problems.from_data(
                    problems.absolute_loss, (DATA[0], -DATA[1]), np.zeros(3)
                )
            },
            "its data",
        ),
        ({"problem": problems.from_data(problems.absolute_loss, DATA, np.ones(3))}, "its init"),
        ({"metrics": {"clipped": clipax.analysis.clipped_share}}, "its metrics"),
        ({"epochs": 3}, "run past epochs=3.*at least 4"),
        *OTHER_FUNCTIONS,
    ],
)
def test_another_sweep_is_refused_and_nothing_changes(folder, changes, message):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        run(folder, **changes)
    assert contents(folder) == before


@pytest.mark.parametrize(("changes", "message"), OTHER_FUNCTIONS)
def test_other_functions_are_noticed_across_releases(folder, changes, message, monkeypatch):
    monkeypatch.setattr(identity, "_software", lambda: "a later release")
    with pytest.raises(ValueError, match=message):
        run(folder, **changes)


def test_values_that_a_function_closes_over_count(tmp_path):
    def problem(weights):
        return problems.from_data(
            lambda x, e: problems.absolute_loss(x * weights, e), DATA, np.zeros(3)
        )

    run(tmp_path, problem=problem(jnp.ones(3)), seeds=1)
    with pytest.raises(ValueError, match="its loss is another"):
        run(tmp_path, problem=problem(jnp.array([1, 1, 1.00001])), seeds=1)


def test_epochs_that_were_not_recorded_are_not_made_up(tmp_path):
    run(tmp_path, record=2)
    with pytest.raises(ValueError, match="did not record epoch 1"):
        run(tmp_path)


def test_a_folder_with_other_files_is_refused(tmp_path):
    (tmp_path / "part-of-my-thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="other files, such as 'part-of-my-thesis"):
        run(tmp_path)
    assert list(contents(tmp_path).values()) == [b"mine"]


def test_damage_and_newer_formats_are_named(folder):
    (part,) = folder.glob("part-*")
    chunk = next(part.glob("arrays/*/d/*"))
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(ValueError, match=f"damaged part, {part.name}"):
        run(folder)
    manifest = folder / "clipax-checkpoint.json"
    manifest.write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match=r"newer format version 2.*Upgrade"):
        run(folder)
    manifest.write_text("{")
    with pytest.raises(ValueError, match="is damaged"):
        run(folder)


def test_a_stored_checkpoint_of_format_1_opens_and_goes_on(tmp_path, chunks):
    result = run(shutil.copytree(SAMPLES / "checkpoint-v1", tmp_path / "copy"), epochs=6)
    assert min(chunks) == (5, 0)
    xr.testing.assert_allclose(result, run(epochs=6), rtol=1e-4, atol=1e-5)
