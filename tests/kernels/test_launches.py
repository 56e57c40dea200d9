"""How many operators a step would launch on a GPU, where launches set the speed."""

import sys
from collections import Counter

import pytest
from torch.utils._python_dispatch import TorchDispatchMode

from decoupled.config import load_config
from decoupled.pipeline.group import Group
from tests.helpers import run_groups
from tests.kernels.interpreter import interpreted, needs_triton

pytestmark = [needs_triton, pytest.mark.slow]
QUIET = {"runtime.kind": "sim", "runtime.device": "cpu", "task.eval_every": 10**6}


class Launches(TorchDispatchMode):
    """Counts, by step, the groups' PyTorch operators and Triton launches.

    The interpreter would take minutes at these sizes, so no program runs, and its outputs hold
    0.5. The count depends on values only through the predictors' sleep, which a setting decides,
    the head's λ, where 0.5 is the dearer case, and the episodes' length.
    """

    def __init__(self):
        super().__init__()
        self.by_step = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if "empty" in func.__name__:
            return result.fill_(0.5)
        if not (func.is_view or "_unsafe_view" in func.__name__):
            self.count()
        return result

    def count(self, *_):
        frame = sys._getframe()
        while frame and frame.f_code is not Group.run.__code__:
            frame = frame.f_back
        if frame:
            self.by_step[frame.f_locals["self"].step] += 1


def launches(name, steps, awake):
    settings = {"steps": steps, "runtime.kernel": "triton", "mixing.wake_at": 0 if awake else 1}
    with Launches() as counter, interpreted(counter.count):
        _, metrics = run_groups(load_config(name, QUIET | settings))
    return [counter.by_step[step] for step in range(steps)], metrics


def test_a_digits_step():
    counts, _ = launches("digits", 24, awake=False)
    assert 40 < min(counts[4:16]) <= max(counts[4:16]) <= 185  # every predictor is probed
    assert 20 < min(counts[20:]) <= max(counts[20:]) <= 125  # asleep


@pytest.mark.parametrize(("awake", "most"), [(False, 750), (True, 860)])
def test_an_escape_step(awake, most):
    """Two batches are played at once, so two steps share their forward passes unevenly."""
    counts, metrics = launches("escape", 5, awake)
    assert min(row["length"] for row in metrics) > 60
    assert 3 * 80 < sum(counts[3:]) / 2 <= most
