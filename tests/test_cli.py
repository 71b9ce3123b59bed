import importlib.util
import subprocess
import sys

import pytest

import clipax
from clipax import cli


def test_version_and_help(capsys):
    out = subprocess.check_output([sys.executable, "-m", "clipax", "--version"], text=True)
    assert out == f"clipax {clipax.__version__}\n"
    assert cli.main(["--help"]) == 0
    assert "phase-retrieval" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("train", "'train'"),
        ("reproduce", "phase-retrieval"),
        ("reproduce regression --sed 3", "--sed"),
        ("reproduce regression --seeds many", "'many'"),
        ("reproduce regression --epochs 0", "--epochs must be at least 1, got 0"),
        ("reproduce regression --out file/figures", "--out is 'file/figures', where nothing"),
        ("reproduce regression --checkpoint figures", "--out figures lies in --checkpoint"),
        ("reproduce regression --redraw", "regression.nc"),
        ("reproduce cifar10 --data nowhere", "No CIFAR-10 data at nowhere"),
        ("reproduce cifar10 --accuracies 90 93", "--accuracies"),
    ],
)
def test_a_mistake_is_one_line_before_any_run(args, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(clipax, "sweep", None)
    (tmp_path / "file").touch()
    assert cli.main(args.split()) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_without_flax_it_says_what_to_install(tmp_path, monkeypatch, capsys):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "flax" else find(n, *a)
    )
    assert cli.main(["reproduce", "cifar10", "--out", str(tmp_path)]) == 1
    assert "pip install '.[nn]'" in capsys.readouterr().err
