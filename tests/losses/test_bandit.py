"""The bandit's loss, whose gradient is written out."""

import pytest
import torch

from decoupled.batch import Batch, Nest
from decoupled.losses.loss import Loss
from decoupled.pipeline.job import make_job
from decoupled.tasks.factory import make_task
from tests.helpers import CPU, small


@pytest.mark.parametrize("baseline", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_gradient_has_the_bits_of_autograd(baseline, dtype):
    config = small(loss__entropy=0, loss__baseline=baseline, runtime__dtype=dtype)
    loss = make_job(config, task := make_task(config)).loss(CPU)
    torch.manual_seed(0)
    for samples in (1, 7, 64):
        logits = torch.randn(task.outputs, samples, dtype=loss.context.dtype).T * 5
        logits[:, 0] = -torch.inf  # an action that is ruled out
        action, reward = torch.randint(1, task.outputs, (samples,)), logits[:, 1].sin()
        batch = Batch(Nest((logits,)), Nest.of({"action": action, "reward": reward}))
        found, expected = loss.gradient(batch, 0), Loss.gradient(loss, batch, 0)
        torch.testing.assert_close(found, expected, atol=0, rtol=0, check_stride=True)
