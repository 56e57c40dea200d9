"""The contextual bandit: name an image's class, and be told only, and noisily, if it was right."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from decoupled.batch import Batch, Nest
from decoupled.config import Config
from decoupled.losses.distributions import Categorical
from decoupled.losses.loss import LossSpec
from decoupled.losses.reinforce import BanditLoss, describe_policy
from decoupled.seeds import generator
from decoupled.tasks.data.images import Images, load_images
from decoupled.tasks.task import EVALUATION_CHUNK, Label, Outcome, Play, Predict, Task


class Bandit(Task):
    late_targets = True

    def __init__(self, config: Config, train: Images, test: Images) -> None:
        super().__init__(config)
        self._train, self._test = train, test
        self.outputs = int(train.labels.max()) + 1
        self._policy = Categorical([self.outputs])
        self.loss = LossSpec.of(BanditLoss, config, describe_policy(self._policy))

    def play(self, step: int) -> Play:
        contexts, labels = self.draw(step)
        (logits,) = yield Predict(Batch(Nest((contexts.to(self.dtype),))), last=True)
        action, reward = self.pull(step, logits, labels)
        yield Label(Batch(targets=Nest.of({"action": action, "reward": reward})))
        return Outcome(len(action), {"reward": float(reward.mean())})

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

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Batch]:
        chosen = generator(self.config.seed, purpose, index).integers(len(self._test), size=samples)
        for chunk in np.split(chosen, range(EVALUATION_CHUNK, samples, EVALUATION_CHUNK)):
            contexts, labels = self._test[chunk]
            yield Batch(Nest((contexts.to(self.dtype),)), Nest.of(labels))

    def example(self) -> Nest:
        return Nest((self._train[np.zeros(2, int)][0].to(self.dtype),))

    def describe(self) -> dict[str, str]:
        return {"data": self.config.task.data}


def from_config(config: Config) -> Bandit:
    return Bandit(config, *load_images(config.task))
