"""The study `popgym-tasks`, one run at a time on one core, measured as recurrent_ppo.py measures.

    python popgym_curves.py --steps 50000 >> rows.csv

It prints a row at each multiple of `--every` environment steps: task, network, lag, seed,
environment steps, CPU seconds, and the mean return of the rollouts since the row before.
"""

import argparse
import re
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import fmean

from decoupled.launcher.launch import launch
from decoupled.metrics.callbacks import Callback
from decoupled.studies.file import read_study
from decoupled.studies.grid import expand


class EnoughError(Exception):
    """Ends a run at once. One that is asked to finish first plays the steps in flight."""


class Rows(Callback):
    def __init__(self, label: str, every: int, last: int) -> None:
        self.label, self.every, self.last = label, every, last
        self.due, self.returns, self.start = every, [], time.process_time()

    def show(self, line: dict) -> None:
        self.returns.append(line["return"])
        if self.due <= line["env_steps"]:
            seconds, mean = time.process_time() - self.start, fmean(self.returns)
            print(f"{self.label},{line['env_steps']},{seconds:.1f},{mean:.4f}", flush=True)
            self.due, self.returns = self.due + self.every, []
        if self.due > self.last:
            raise EnoughError


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--every", type=int, default=5_000)
    parser.add_argument("--only", default="", help="a pattern to find in TASK,NETWORK,LAG,SEED")
    given = parser.parse_args()
    changes = {"runtime.kind": "sim", "runtime.threads": 1, "checkpoint.every": 0, "steps": 10**6}
    for entry in expand(*read_study("popgym-tasks"), changes):
        config = entry.config
        label = f"{entry.method.replace(' ', '')},{config.schedule.lag},{config.seed}"
        if re.search(given.only, label):
            with tempfile.TemporaryDirectory() as folder, suppress(EnoughError):
                launch(config, Path(folder), callback=Rows(label, given.every, given.steps))


if __name__ == "__main__":
    main()
