"""`theorem`, `compare` and `figures`, and what all the commands share."""

import csv
import json
import os
import subprocess
import sys

import pytest

import sa_toolkit as sa
from sa_toolkit.cli.main import main

SMALL = ["--runs", "400", "--steps", "50"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_theorem_lists_shows_and_typesets(capsys):
    assert main(["theorem", "--json"]) == 0
    assert [entry["name"] for entry in json.loads(capsys.readouterr().out)] == list(sa.theorems())
    main(["theorem", "fdsa-fixed-step-error-published"])
    assert "False as printed" in capsys.readouterr().out
    main(["theorem", "spsa-iterations", "--latex"])
    assert r"\tau_{2}" in capsys.readouterr().out


def test_compare_writes_what_it_prints_and_what_python_gives(capsys, tmp_path):
    status = main(["compare", "spsa-quadratic", *SMALL, "--seed", "3", "--json"])
    printed, progress = capsys.readouterr()
    assert not progress
    data = json.loads(printed)
    assert status == data["violated"]
    kinds = {(tmp_path / name).suffix for name in data.pop("files") if os.path.getsize(name)}
    assert kinds == {".json", ".csv", ".pdf", ".png"}
    assert data == json.loads((tmp_path / "results/spsa-quadratic.json").read_bytes())
    radius = sa.compare("spsa-quadratic", runs=400, steps=50, rng=3)["radius"]
    with open("results/spsa-quadratic.csv", encoding="utf-8-sig") as table:
        rows = [row for row in csv.DictReader(table) if row["check"] == "radius"]
    assert [float(row["simulated"]) for row in rows] == radius.band.estimate.tolist()


def test_a_violated_bound_exits_with_1_and_keeps_its_files(capsys):
    assert main(["compare", "fixed-step-variance-counterexample", "--runs", "200"]) == 1
    assert "violated" in capsys.readouterr().out
    assert os.path.exists("results/fixed-step-variance-counterexample.pdf")


def test_figures_draws_those_named_and_lists_the_rest(capsys):
    assert main(["figures", "quadratic-counts-confidence", "--out", "a b/c"]) == 0
    assert sorted(os.listdir("a b/c")) == [
        f"quadratic-counts-confidence.{k}" for k in ("pdf", "png")
    ]
    capsys.readouterr()
    main(["figures", "--list", "--json"])
    assert "fixed-step-maps" in json.loads(capsys.readouterr().out)
    assert os.listdir() == ["a b"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "COMMAND"),
        (["theorem", "spsa-iteration"], "did you mean 'spsa-iterations'"),
        (["compare", "spsa-quadratik"], "did you mean 'spsa-quadratic'"),
        (["compare", "missing.toml"], "missing.toml"),
        (["compare", "spsa-quadratic", "--runs", "1"], "runs"),
        (["compare", "spsa-quadratic", "--steps", "2.5"], "--steps"),
        (["compare", "spsa-quadratic", "--runs", "1000000000000"], "limit"),
        (["compare", "spsa-quadratic", "--seed", "-1"], "-1"),
        (["compare", "spsa-quadratic", "--threads", "0"], "threads"),
        (["compare", "spsa-quadratic", "--out", "file/x"], "--out"),
        (["compare", "spsa-quadratic", "--scheduler", "nonsense://"], "Dask"),
        (["figures", "quadratic-counts-accuracy", "nothing"], "'nothing'"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, words, capsys, tmp_path):
    (tmp_path / "file").write_text("")
    assert main(arguments) == 2
    printed, message = capsys.readouterr()
    assert not printed and words in message and message.count("\n") == 1


def test_a_console_without_greek_gets_no_traceback():
    command = [sys.executable, "-m", "sa_toolkit", "theorem", "spsa-iterations"]
    done = subprocess.run(command, env={**os.environ, "PYTHONIOENCODING": "ascii"}, stdout=-1)
    assert done.returncode == 0 and b"tau1" in done.stdout
