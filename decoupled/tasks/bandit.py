"""The contextual bandit: name an image's class, and be told only, and noisily, if it was right."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from decoupled.config import Config
from decoupled.losses.distributions import Categorical, policy_gradient
from decoupled.seeds import generator
from decoupled.tasks.data.images import Images
from decoupled.tasks.task import EVALUATION_CHUNK, Observation, Outcome, Play, Task, Trial
from decoupled.tensors import Tensors


class Bandit(Task):
    def __init__(self, config: Config, train: Images, test: Images) -> None:
        super().__init__(config)
        self._train, self._test = train, test
        self.outputs = int(train.labels.max()) + 1
        self._policy = Categorical([self.outputs])

    def play(self, step: int) -> Play:
        contexts, labels = self.draw(step)
        (logits,) = yield Observation((contexts.to(self.dtype),))
        return self.outcome(logits, *self.pull(step, logits, labels))

    def draw(self, step: int) -> tuple[Tensor, Tensor]:
        draws = generator(self.config.seed, "contexts", step)
        return self._train[draws.integers(len(self._train), size=self.config.task.batch)]

    def pull(self, step: int, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The sampled actions and their rewards."""
        draws = generator(self.config.seed, "actions" + "'" * self.redraw, step)
        action = self._policy.sample(logits.numpy(), draws)[:, 0]
        flipped = draws.random(len(action)) < self.config.task.p_flip
        reward = (action == labels.numpy()) != flipped
        return torch.from_numpy(action), torch.from_numpy(reward).to(self.dtype)

    def outcome(self, logits: Tensor, action: Tensor, reward: Tensor) -> Outcome:
        loss = self.config.loss
        advantage = reward - reward.mean() if loss.baseline else reward
        # With a head predictor, the entropy bonus belongs to the head's own, early part.
        bonus = loss.entropy if self.config.mixing.head == "none" else 0.0
        gradient, entropy = policy_gradient(self._policy, logits, action[:, None], advantage, bonus)
        metrics = {"reward": float(reward.mean()), "entropy": entropy}
        return Outcome((gradient,), len(action), metrics, action, reward)

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Trial]:
        chosen = generator(self.config.seed, purpose, index).integers(len(self._test), size=samples)
        for chunk in np.split(chosen, range(EVALUATION_CHUNK, samples, EVALUATION_CHUNK)):
            contexts, labels = self._test[chunk]
            yield (contexts.to(self.dtype),), partial(_chance_of, labels)

    def example(self) -> Tensors:
        return (self.draw(0)[0][:2].to(self.dtype),)

    def describe(self) -> dict[str, str]:
        return {"data": self.config.task.data}


def _chance_of(labels: Tensor, outputs: Tensors) -> Tensor:
    return outputs[0].softmax(1).gather(1, labels[:, None])[:, 0]
