"""How many operators a step launches on a simulated GPU, where launches would set the speed."""

import sys
from collections import Counter
from contextlib import nullcontext
from statistics import mean

import pytest
import torch

from decoupled.config import load_config
from decoupled.pipeline.group import Group
from tests.cuda import GpuTensor, simulated_gpus
from tests.helpers import train
from tests.sparsenet.interpreter import interpreted, needs_triton

pytestmark = [needs_triton, pytest.mark.slow]
QUIET = {"runtime.kind": "sim", "runtime.kernel": "triton", "task.eval_every": 10**6}
REINFORCE = {"loss.kind": "reinforce", "mixing.controller": "calibrated"}


class ByStep(Counter):
    """Stands in for the list of launches. One outside a group counts for the step last seen."""

    step = 0

    def append(self, _):
        frame = sys._getframe()
        while frame and frame.f_code is not Group.run.__code__:
            frame = frame.f_back
        self.step = frame.f_locals["self"].step if frame else self.step
        self[self.step] += 1


@pytest.fixture
def launches(monkeypatch):
    """The interpreter would take minutes at these sizes, so no program runs, and its outputs hold
    0.5. The count depends on values only through the predictors' sleep, which a setting decides,
    the head's λ, where 0.5 is the dearer case, and the episodes' length."""

    def count(name, steps, *, awake, changes=()):
        def launch(_, program, arguments):
            assert all(a.is_cuda for a in arguments if isinstance(a, torch.Tensor)), program
            gpus.launches.append(program)

        def filled(func, *given):
            result = run(func, *given)
            if "empty" in func.__name__ and isinstance(result, GpuTensor):
                result.inner.fill_(0.5)
            return result

        with simulated_gpus(1) as gpus, interpreted(launch):
            run, gpus.run, gpus.launches = gpus.run, filled, ByStep()
            settings = QUIET | dict(changes) | {"steps": steps, "mixing.wake_at": 1 - awake}
            train(load_config(name, settings))
        return [gpus.launches[step] for step in range(steps)]

    monkeypatch.setattr(torch.cuda, "device_of", nullcontext)
    return count


def test_a_digits_step(launches):
    round_trips = 4  # contexts, actions and rewards go up, and logits come down
    counts = launches("digits", 24, awake=False)
    assert 40 < mean(counts[4:16]) - round_trips <= 354 / 5  # every predictor is probed
    assert 20 < mean(counts[20:24]) - round_trips <= 52  # asleep


def test_an_escape_step_whose_predictor_is_awake(launches):
    """Two batches are played at once, so two steps share their forward passes unevenly."""
    round_trips = 2 * 79  # for each time step, observations go up and logits come down
    counts = launches("escape", 5, awake=True, changes=REINFORCE)
    assert 4 * 79 < mean(counts[2:4]) - round_trips <= 700
