"""Paths with a tilde, and output that nobody reads."""

import os
import subprocess
import sys

import pytest

from decoupled.checkpoint.folder import RunFolder
from decoupled.cli.main import build_parser
from tests.helpers import ROOT, command, train_command


@pytest.mark.parametrize(
    ("line", "names"),
    [
        ("train c --run-dir=~/x", "run_dir"),
        ("eval ~/x --animation=~/x", "run_dir animation"),
        ("worker a --group 0 --key-file=~/x", "key_file"),
        ("bench --run-dir=~/x", "run_dir"),
        ("study s --run-dir=~/x", "run_dir"),
        ("report ~/x --out=~/x", "folders out"),
        ("diagnose ~/x", "run_dir"),
    ],
)
def test_a_tilde_is_the_home_folder(monkeypatch, tmp_path, line, names):
    monkeypatch.setenv("HOME", str(tmp_path))
    arguments = vars(build_parser().parse_args(line.split()))
    assert all(arguments[name] in (tmp_path / "x", [tmp_path / "x"]) for name in names.split())


def unread(words):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        return subprocess.run(words, stdout=pipe, stderr=pipe, cwd=ROOT, timeout=240).returncode


def chatty(step, steps):
    print("x" * 10_000)
    print("y", file=sys.stderr)
    return 1.0


@pytest.mark.slow
def test_groups_that_print_to_a_closed_pipe_finish(tmp_path):
    changes = {"runtime__kind": "zmq", "optimiser__schedule": f"{__name__}:chatty"}
    assert unread(train_command("digits", tmp_path, **changes)) == 0
    summary = RunFolder(tmp_path).summary()
    assert (summary["status"], summary["restarts"]) == ("finished", 0)


def test_a_closed_output_keeps_the_status_and_a_full_one_is_an_error():
    assert unread(command("configs", "--settings")) == 0
    assert unread(command("train", "no-such-config")) == 2
    assert unread(["sh", "-c", '"$@" >&- 2>&-', "sh", *command("configs")]) == 0
    if sys.platform == "linux":
        assert unread(["sh", "-c", '"$@" >/dev/full', "sh", *command("configs")]) == 1
