"""A user's own script under torchrun."""

import sys

import psutil
import pytest

from tests.helpers import alive, extra, finish, reached, started, wait_for

pytestmark = pytest.mark.slow
SCRIPT = """
import os, sys, torch, decoupled
import torch.distributed as dist

folder, habit = sys.argv[1:]

class Layer(torch.nn.Linear):
    def forward(self, x):
        if habit == "raises" and len(x) == 5 and os.environ["RANK"] == "1":
            raise ValueError("a bad batch")
        return super().forward(x)

def train():
    data = torch.utils.data.TensorDataset(torch.randn(20, 3), torch.arange(20) % 3)
    settings = {"steps": 10**6 if habit == "endless" else 3, "task.batch": 5}
    settings |= {"runtime.device": "cpu", "optimiser.kind": "sgd"}
    return decoupled.train(Layer(3, 3), decoupled.Supervised(data), settings, run_dir=folder)

os.write(1, f"rank {os.environ['RANK']} starts\\n".encode())
if habit == "own group":
    dist.init_process_group("gloo")
    total = torch.tensor(train().summary["steps"])
    dist.all_reduce(total)
    assert total == 6
    dist.destroy_process_group()
else:
    train()
"""


def torchrun(folder, habit, *, in_shell=False):
    (folder / "script.py").write_text(SCRIPT)
    words = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    shell = ["--no-python", "sh", "-c", '"$0" "$@"; exit $?', sys.executable] * in_shell
    return [*words, "--max-restarts=5", *shell, folder / "script.py", folder / "run", habit]


def test_a_script_keeps_its_own_process_group(tmp_path):
    done = finish(torchrun(tmp_path, "own group"))
    assert done.returncode == 0 and done.stdout.count("rank 0 starts") == 1, done.stderr


@pytest.mark.extra
def test_an_error_that_repeats_is_retried_only_once(tmp_path):
    done = finish(torchrun(tmp_path, "raises"))
    assert done.returncode == 1 and done.stdout.count("rank 0 starts") == 2, done.stderr
    assert "a bad batch" in done.stderr and "came again at the same step" in done.stderr


@pytest.mark.extra
def test_bad_input_is_not_retried(tmp_path):
    words = [*torchrun(tmp_path, "")[:6], "-m", "decoupled", "train", "digits", "--resume"]
    done = finish(words)
    assert done.returncode == 1 and 1 <= done.stderr.count("--resume needs --run-dir") <= 2


@pytest.mark.parametrize("in_shell", [extra(False), extra(True)])
def test_no_rank_outlives_a_killed_torchrun(tmp_path, in_shell):
    with started(torchrun(tmp_path, "endless", in_shell=in_shell)) as process:
        reached(tmp_path / "run", 2, process)
        family = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
        process.kill()
        wait_for(lambda: not any(map(alive, family)), 20)
