"""The processes that a task starts: a loader's workers, and those that step environments."""

import multiprocessing
import os
import sys

import pytest
import torch
from torch.utils.data import DataLoader

from decoupled import Supervised
from decoupled.processes import SIGNALS
from tests.helpers import extra, finish
from tests.plain import X, Y, assert_same, epochs, loop, network, run
from tests.tasks.envs.test_environments import drawing, episodes


class Signalled:
    """In a worker, reading an item brings every signal that a scheduler may send."""

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        for number in SIGNALS if multiprocessing.parent_process() else ():
            os.kill(os.getpid(), number)
        return X[index] * getattr(self, "gain", 1), Y[index]


def double(number):
    torch.utils.data.get_worker_info().dataset.gain = 2


class Wrapped:
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        yield from self.loader


@pytest.mark.parametrize("wrap", [lambda loader: loader, Wrapped])
def test_a_loaders_workers_outlive_the_signals_that_stop_a_run(wrap):
    loader = DataLoader(Signalled(), 6, num_workers=1, worker_init_fn=double)
    result = run(network(), Supervised(wrap(loader), test=[(X[0], Y[0])]), {"steps": 3})
    doubled = epochs([(2 * X[:6], Y[:6]), (2 * X[6:], Y[6:])])
    assert_same(result.model, loop(network(), doubled, steps=3))
    assert loader.worker_init_fn is double and not multiprocessing.active_children()


def test_an_environment_worker_outlives_them_too_and_has_one_thread():
    def draw(env):
        for number in SIGNALS:
            os.kill(os.getpid(), number)
        return [torch.get_num_threads(), 0]

    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        played = episodes(drawing(draw), workers=1)
    finally:
        torch.set_num_threads(threads)
    assert {row[0] for episode in played for row in episode} == {1}


@pytest.mark.parametrize("start", [extra("fork"), extra("spawn")])
def test_a_worker_that_is_left_over_does_not_hold_up_the_exit(start):
    script = (
        "from torch.utils.data import DataLoader; from decoupled.tasks.loaders import read\n"
        f"batches = read(DataLoader(range(99), num_workers=1, multiprocessing_context={start!r}))\n"
        "print(next(batches).batch.item())"
    )
    done = finish([sys.executable, "-c", script])
    assert (done.returncode, done.stdout, done.stderr) == (0, "0\n", "")
