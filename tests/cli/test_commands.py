"""The commands, as a user meets them."""

import json
import os
import pty
import re
import resource
import subprocess
import sys

import pytest
from PIL import Image

from decoupled.checkpoint.folder import RunFolder
from decoupled.cli.commands import eval_command
from decoupled.cli.main import build_parser
from decoupled.errors import InputError
from decoupled.studies.evaluation import Evaluator
from tests.helpers import bits, command, finish, small, train, train_command


def test_the_quick_start_learns_and_its_config_repeats_the_run(tmp_path):
    done = finish(command("train", "digits"), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    pace = r"[\d,.]+ samples/s  [\w. ]+ left"
    shown = rf"step 950/1000  loss \S+  score 0\.\d+  {pace}  synthetic \d+% in head  staleness 3"
    assert re.search(shown, done.stderr)
    (run,) = map(RunFolder, (tmp_path / "runs").iterdir())
    assert (tmp_path / re.search("weights: (.*)", done.stdout)[1]).is_file()
    assert f"decoupled eval runs/{run.path.name} " in done.stdout
    summary, lines = run.summary(), run.metrics()
    assert summary["final_score"] >= 0.85 and summary["kernel"].startswith(("native", "torch"))
    assert (summary["format"], summary["samples"], summary["restarts"]) == (1, 64_000, 0)
    scores = {line["step"]: line["score"] for line in lines if "score" in line}
    assert list(scores) == list(range(50, 1001, 50))
    assert summary["mean_score"] == pytest.approx(sum(scores.values()) / 20)
    assert bits(run.config({"runtime.kind": "sim"})) == summary["weights_sha256"]
    assert set(run.weights()) == {"layer0", "layer1", "layer2", "head"}
    fresh = Evaluator(run.path, {}).score()
    assert fresh.low < fresh.mean < fresh.high and fresh.mean == pytest.approx(
        summary["final_score"], abs=0.02
    )


@pytest.mark.parametrize(
    ("words", "printed"),
    [
        (["--version"], "decoupled 0."),
        (["--help"], "diagnose"),
        (["train", "--help"], "--run-dir"),
        (["configs"], "paper-escape"),
        (["configs", "mnist"], "p_flip = 0.4"),
        (["configs", "expert"], "trials"),
        (["split", "digits", "--set", "runtime.groups=3"], "group 2: "),
    ],
)
def test_commands_that_only_print(words, printed):
    done = finish(command(*words))
    assert done.returncode == 0 and printed in done.stdout


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["train", "digit"], "did you mean 'digits'"),
        (["train", "digits", "--set", "model.layer=3"], "did you mean 'model.layers'"),
        (["train", "digits", "--set", "schedule.lag=-1"], "from 0 to 1000"),
        (["train", "digits", "--resume"], "needs --run-dir"),
        (["train", "digits", "--run-dir", "/dev/null/run"], "cannot write to /dev/null/run"),
        (["eval", "nowhere"], "not a run folder"),
        (
            ["worker", "tcp://127.0.0.1:1", "--group", "0", "--key-file", "nokey"],
            "cannot read the key",
        ),
    ],
)
def test_bad_input_is_one_line_and_status_2(tmp_path, words, cause):
    done = finish(command(*words), cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and cause in done.stderr
    assert not list(tmp_path.iterdir())


def test_groups_that_contradict_torchrun_are_refused():
    environment = os.environ | {"TORCHELASTIC_RUN_ID": "x", "WORLD_SIZE": "3", "RANK": "0"}
    done = finish(command("train", "digits", "--set", "runtime.groups=3"), env=environment)
    assert done.returncode == 2 and "3 ranks make 2 groups" in done.stderr


def test_a_disk_that_takes_no_more_is_one_line_and_loses_nothing(tmp_path):
    train(small(steps=4), tmp_path)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    done = finish(
        train_command("digits", tmp_path, "--resume", steps=8, runtime__kind="zmq"),
        preexec_fn=limit,
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr and "restart" not in done.stderr
    assert "cannot write" in done.stderr.splitlines()[-1]
    assert bits(small(steps=8), folder=tmp_path, resume=True) == bits(small(steps=8))


def test_a_terminal_gets_a_live_bar(tmp_path):
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        train_command("digits", tmp_path), stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        process.wait()
    screen = os.read(ours, 1 << 16).decode(errors="replace")
    assert "━" in screen and "samples/s" in screen and "step 12/12" not in screen


def test_without_the_native_kernel_a_run_says_so(monkeypatch):
    monkeypatch.setattr("decoupled.sparsenet.kernels.native._library", lambda: None)
    with pytest.warns(UserWarning, match="slower PyTorch kernel"):
        assert train(small())["kernel"] == "torch"


def test_eval_scores_episodes_and_saves_an_animation(tmp_path):
    train(small("escape"), tmp_path)
    done = finish(command("eval", tmp_path, "--samples", 12, "--animation", tmp_path / "maze.gif"))
    assert re.fullmatch(
        r"score [\d.]+ \(95% interval [\d.]+ to 0\.\d+, 12 samples\)\n", done.stdout
    ), done.stderr
    assert Image.open(tmp_path / "maze.gif").n_frames > 1


def test_greedy_reaches_the_evaluator(tmp_path):
    train(small(steps=1), tmp_path)
    with pytest.raises(InputError, match="--greedy needs a run on episodes"):
        eval_command(build_parser().parse_args(["eval", str(tmp_path), "--greedy"]))


def test_tensorboard_gets_the_metrics(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    summary = train(small(log__tensorboard=True), tmp_path)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert events.Scalars("score")[-1].value == pytest.approx(summary["final_score"])
    assert len(events.Scalars("lambda/layer0")) == 12


def test_a_measured_split_is_written_to_the_config(tmp_path):
    summary = train(small(runtime__balance="measured", runtime__groups=2), tmp_path)
    config = RunFolder(tmp_path).config()
    assert (
        list(config.runtime.split) == summary["split"] and bits(config) == summary["weights_sha256"]
    )
    assert json.loads((tmp_path / "summary.json").read_text())["versions"]["torch"]


def test_a_program_that_calls_main_can_catch_its_output():
    program = (
        "import contextlib, io; from decoupled.cli.main import main\n"
        "with contextlib.redirect_stdout(caught := io.StringIO()):\n"
        "    with contextlib.suppress(SystemExit): main()\n"
        "print('digits' in caught.getvalue())"
    )
    done = finish([sys.executable, "-c", program, "configs"])
    assert done.stdout == "True\n", done.stderr
