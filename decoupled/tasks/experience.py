"""What PPO keeps of its rollouts, and the minibatches that it makes of them."""

import math
from collections.abc import Generator, Iterator

import numpy as np
import torch
from msgspec import Struct
from msgspec.structs import replace
from torch import Tensor

from decoupled.batch import Batch, Nest, Packing
from decoupled.config import Config
from decoupled.losses.advantages import discounted_sums, generalised_advantages
from decoupled.losses.distributions import Policy
from decoupled.seeds import generator
from decoupled.tasks.rollout import Rollout
from decoupled.tasks.task import Learn, Request
from decoupled.tensors import Named, Tensors


class Scale(Struct, frozen=True):
    """The root mean square of all numbers so far."""

    squares: float = 0.0
    samples: int = 0

    def including(self, numbers: np.ndarray) -> "Scale":
        return Scale(self.squares + float((numbers**2).sum()), self.samples + len(numbers))

    @property
    def unit(self) -> float:
        return math.sqrt(self.squares / self.samples) or 1.0


class Experience(Struct, frozen=True):
    """A rollout that is ready to be learnt. Rows go time step after time step."""

    step: int  # at which it was played
    lengths: Tensor  # [episodes]
    inputs: Tensor
    targets: Named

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
    returns: Scale = Scale()
    advantages: Scale = Scale()


class Learner:
    def __init__(self, config: Config, policy: Policy, fewest: int) -> None:
        """A minibatch has at least `fewest` episodes."""
        self._seed, self._settings, self._policy = config.seed, config.loss, policy
        self._minibatches = min(config.loss.minibatches, config.task.batch // fewest)
        self.updates = config.loss.epochs * self._minibatches  # for each rollout
        self.memory = Memory()

    def remember(self, step: int, rollout: Rollout) -> None:
        """Values are in units of all returns so far, so that rewards may have any size.

        Advantages too are scaled by all so far. By their own rollout's deviation, those of a
        policy that has nothing left to learn would be noise, blown up to full size.
        """
        settings, memory, valid = self._settings, self.memory, rollout.valid
        lengths, ended = valid.sum(0), rollout.terminated
        logits, value = rollout.outputs.tensor_split([self._policy.outputs], 1)
        values = np.zeros((len(valid) + 1, len(lengths)))
        values[:-1][rollout.shown] = value.sum(1).numpy()
        values[lengths[ended], ended] = 0

        paid = memory.returns.including(discounted_sums(rollout.rewards, settings.discount)[valid])
        gae = settings.gae if value.numel() else 1.0  # without one, only whole returns are unbiased
        advantage = generalised_advantages(
            rollout.rewards / paid.unit, values, valid, settings.discount, gae
        )[valid]
        centred = advantage - advantage.mean()
        spread = memory.advantages.including(centred)

        acted, dtype = torch.from_numpy(valid[rollout.shown]), rollout.inputs.dtype
        action = rollout.actions[acted]
        targets = {
            "action": action,
            "log_pi": self._policy.assess(logits[acted], action)[0],
            "advantage": torch.from_numpy(centred / spread.unit).to(dtype),
            "return": torch.from_numpy(advantage + values[:-1][valid]).to(dtype),
        }
        experience = Experience(step, torch.from_numpy(lengths), rollout.inputs[acted], targets)
        self.memory = Memory((*memory.waiting, experience), paid, spread)

    def learn(self, until: int) -> Generator[Request, Tensors, list[int]]:
        """Learn the rollouts up to that step, and return their steps."""
        due = [each for each in self.memory.waiting if each.step <= until]
        self.memory = replace(self.memory, waiting=self.memory.waiting[len(due) :])
        for experience in due:
            draws = generator(self._seed, "minibatches", experience.step)
            for batch in experience.minibatches(self._settings.epochs, self._minibatches, draws):
                yield Learn(batch)
        return [experience.step for experience in due]
