"""What PPO keeps of its rollouts, and the minibatches that it makes of them."""

import math
from collections.abc import Generator, Iterator

import numpy as np
import torch
from msgspec import Struct
from torch import Tensor

from decoupled.batch import Batch, Nest, Packing
from decoupled.config import Config
from decoupled.config.sections.loss import LossConfig
from decoupled.losses.advantages import discounted_sums, generalised_advantages
from decoupled.losses.distributions import Policy
from decoupled.seeds import generator
from decoupled.tasks.rollout import Rollout
from decoupled.tasks.task import Learn, Request
from decoupled.tensors import Named, Tensors


class ReturnScale(Struct, frozen=True):
    """The root mean square of all discounted returns so far. Values are learnt in this unit, so
    that one set of settings suits rewards of any size."""

    squares: float = 0.0
    samples: int = 0

    def including(self, rollout: Rollout, discount: float) -> "ReturnScale":
        returns = discounted_sums(rollout.rewards, discount)[rollout.valid]
        return ReturnScale(self.squares + float((returns**2).sum()), self.samples + len(returns))

    @property
    def unit(self) -> float:
        return math.sqrt(self.squares / self.samples) or 1.0


class Experience(Struct, frozen=True):
    """A rollout that is ready to be learnt. Rows go time step after time step."""

    step: int  # at which it was played
    lengths: Tensor  # [episodes]
    inputs: Tensor
    targets: Named

    @classmethod
    def of(
        cls, step: int, rollout: Rollout, policy: Policy, loss: LossConfig, unit: float
    ) -> "Experience":
        valid, lengths, ended = rollout.valid, rollout.valid.sum(0), rollout.terminated
        logits, value = rollout.outputs.tensor_split([policy.outputs], 1)
        gae = loss.gae if value.numel() else 1.0  # with no value, only whole returns are unbiased
        values = np.zeros((len(valid) + 1, len(lengths)))
        values[:-1][rollout.shown] = value.sum(1).numpy()
        values[lengths[ended], ended] = 0
        rewards = rollout.rewards / unit
        advantage = generalised_advantages(rewards, values, valid, loss.discount, gae)[valid]
        standardised = (advantage - advantage.mean()) / (advantage.std() + 1e-8)

        acted, dtype = torch.from_numpy(valid[rollout.shown]), rollout.inputs.dtype
        action = rollout.actions[acted]
        targets = {
            "action": action,
            "log_pi": policy.assess(logits[acted], action)[0],
            "advantage": torch.from_numpy(standardised).to(dtype),
            "return": torch.from_numpy(advantage + values[:-1][valid]).to(dtype),
        }
        return cls(step, torch.from_numpy(lengths), rollout.inputs[acted], targets)

    def minibatches(self, epochs: int, count: int, draws: np.random.Generator) -> Iterator[Batch]:
        """Each is of whole episodes, the longest first, so that no row is padding."""
        lengths = self.lengths.numpy()
        valid = np.arange(lengths.max())[:, None] < lengths  # [time, episodes]
        places = valid.cumsum().reshape(valid.shape) - 1
        for _ in range(epochs):
            for chosen in np.array_split(draws.permutation(len(lengths)), count):
                chosen = chosen[np.argsort(-lengths[chosen], kind="stable")]
                rows = torch.from_numpy(places[:, chosen][valid[:, chosen]])
                sizes = valid[: lengths[chosen[0]], chosen].sum(1)
                targets = Nest.of({name: column[rows] for name, column in self.targets.items()})
                packing = Packing(tuple(sizes.tolist()))
                yield Batch(Nest((self.inputs[rows],)), targets, None, len(rows), packing)


class Memory(Struct, frozen=True):
    waiting: tuple[Experience, ...] = ()  # played, and not yet learnt
    scale: ReturnScale = ReturnScale()


class Learner:
    def __init__(self, config: Config, policy: Policy, fewest: int) -> None:
        """A minibatch has at least `fewest` episodes."""
        self._seed, self._settings, self._policy = config.seed, config.loss, policy
        self._minibatches = min(config.loss.minibatches, config.task.batch // fewest)
        self.updates = config.loss.epochs * self._minibatches  # for each rollout
        self.memory = Memory()

    def remember(self, step: int, rollout: Rollout) -> None:
        scale = self.memory.scale.including(rollout, self._settings.discount)
        experience = Experience.of(step, rollout, self._policy, self._settings, scale.unit)
        self.memory = Memory((*self.memory.waiting, experience), scale)

    def learn(self, until: int) -> Generator[Request, Tensors, list[int]]:
        """Learn the rollouts up to that step, and return their steps."""
        due = [each for each in self.memory.waiting if each.step <= until]
        self.memory = Memory(self.memory.waiting[len(due) :], self.memory.scale)
        for experience in due:
            draws = generator(self._seed, "minibatches", experience.step)
            for batch in experience.minibatches(self._settings.epochs, self._minibatches, draws):
                yield Learn(batch)
        return [experience.step for experience in due]
