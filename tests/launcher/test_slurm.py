"""`launch/slurm`, with stand-ins for Slurm's commands and for torchrun."""

import os
import signal
import subprocess

import pytest

from tests.helpers import ROOT, wait_for

STAND_INS = {
    "scontrol": '[[ $1 == show ]] && echo first || echo "scontrol $*" >>log',
    "scancel": 'echo "scancel $*" >>log; kill -"$2" "$(cat pid)"',
    "srun": 'echo "srun $1 $2" >>log; exec "${@:3}"',
    "torchrun": """printf '%s\\n' "$@" >arguments
        trap 'sleep 0.2; echo saved >>log; exit 130' TERM
        echo $$ >pid.new; mv pid.new pid
        while [[ -z $STATUS ]]; do sleep 0.02; done; exit "$STATUS" """,
}


def submit(folder, status, *arguments):
    (programs := folder / ".venv" / "bin").mkdir(parents=True)
    for name, text in STAND_INS.items():
        (programs / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
        (programs / name).chmod(0o755)
    slurm = {"SUBMIT_DIR": folder, "JOB_NODELIST": "first", "JOB_ID": 77, "NNODES": 1, "NODEID": 0}
    slurm |= {"GPUS_ON_NODE": 2, "CPUS_PER_TASK": 10}
    environment = os.environ | {f"SLURM_{k}": str(v) for k, v in slurm.items()} | {"STATUS": status}
    return subprocess.Popen([ROOT / "launch" / "slurm", *arguments], cwd=folder, env=environment)


def test_near_the_time_limit_the_run_saves_and_then_the_job_is_requeued(tmp_path):
    job = submit(tmp_path, "", "digits")
    wait_for((tmp_path / "pid").exists)
    job.send_signal(signal.SIGUSR1)
    assert job.wait(20) == 130
    assert (tmp_path / "log").read_text().splitlines() == [
        "srun --cpus-per-task 10",
        "scancel --signal TERM 77",
        "saved",
        "scontrol requeue 77",
    ]


@pytest.mark.parametrize("status", [0, 2])
def test_a_run_that_ends_by_itself_is_not_requeued(tmp_path, status):
    assert submit(tmp_path, str(status), "my $config.toml").wait(20) == status
    assert "requeue" not in (tmp_path / "log").read_text()
    words = (tmp_path / "arguments").read_text().splitlines()
    assert words[-2:] == ["my $config.toml", "--resume"] and "runs/slurm-77" in words
    assert words[words.index("--nproc-per-node") + 1] == "3"
