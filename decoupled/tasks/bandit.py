"""The contextual bandit: name an image's class, and be told only, and noisily, if it was right."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import msgspec
import numpy as np
import torch
from torch import Tensor

from decoupled.batch import Batch, Nest
from decoupled.config import Config
from decoupled.config.settings import TaskConfig
from decoupled.losses.distributions import Categorical
from decoupled.losses.loss import LossSpec
from decoupled.losses.reinforce import BanditLoss
from decoupled.seeds import generator
from decoupled.tasks.data.images import Images, load_images
from decoupled.tasks.task import EVALUATION_CHUNK, Label, Outcome, Play, Predict, Task


@dataclass(eq=False)
class Bandit(Task):
    """A step shows a batch of images, draws an action for each, and learns from the rewards."""

    train: Images
    test: Images
    settings: TaskConfig
    seed: int
    dtype: torch.dtype
    late_targets = True

    @classmethod
    def of(cls, config: Config, images: tuple[Images, Images] | None = None) -> Self:
        train, test = images or load_images(config.task)
        task = cls(train, test, config.task, config.seed, getattr(torch, config.runtime.dtype))
        task.outputs = int(train.labels.max()) + 1
        options = msgspec.to_builtins(Categorical([task.outputs]))
        task.loss = LossSpec.of(BanditLoss, config.loss.kind, options)
        return task

    def play(self, step: int) -> Play:
        contexts, labels = self.draw(step)
        (logits,) = yield Predict(Batch(Nest((contexts.to(self.dtype),))), last=True)
        action, reward = self.pull(step, logits, labels)
        yield Label(Batch(targets=Nest.of({"action": action, "reward": reward})))
        return Outcome(len(action), {"reward": float(reward.mean())})

    def draw(self, step: int) -> tuple[Tensor, Tensor]:
        draws = generator(self.seed, "contexts", step)
        return self.train[draws.integers(len(self.train), size=self.settings.batch)]

    def pull(self, step: int, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The sampled actions and their rewards."""
        draws = generator(self.seed, "actions" + "'" * self.redraw, step)
        action = Categorical([logits.shape[1]]).sample(logits.numpy(), draws)[:, 0]
        flipped = draws.random(len(action)) < self.settings.p_flip
        reward = (action == labels.numpy()) != flipped
        return torch.from_numpy(action), torch.from_numpy(reward).to(self.dtype)

    def trials(self, index: int, samples: int, purpose: str = "evaluation") -> Iterator[Batch]:
        chosen = generator(self.seed, purpose, index).integers(len(self.test), size=samples)
        for chunk in np.split(chosen, range(EVALUATION_CHUNK, samples, EVALUATION_CHUNK)):
            contexts, labels = self.test[chunk]
            yield Batch(Nest((contexts.to(self.dtype),)), Nest.of(labels))

    def example(self) -> Nest:
        return Nest((self.train[np.zeros(2, int)][0].to(self.dtype),))

    def describe(self) -> dict[str, str]:
        return {"data": self.settings.data}
