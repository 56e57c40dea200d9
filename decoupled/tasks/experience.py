"""A rollout as PPO learns it: its targets, and the minibatches made of it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from msgspec import Struct
from torch import Tensor

from decoupled.batch import Batch, Memory, Nest, Packing, memory_rows
from decoupled.config.settings import LossConfig
from decoupled.losses.advantages import discounted_sums, unexplained
from decoupled.losses.distributions import Distribution
from decoupled.tasks.ongoing import Stretch
from decoupled.tasks.rollout import Rollout
from decoupled.tensors import Named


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
    lengths: Tensor  # [sequences]
    inputs: Tensor
    targets: Named
    begins: Tensor | None = None  # these two are as in `Packing`, for a rollout of a fixed length
    memory: Memory = {}

    def minibatches(self, epochs: int, count: int, draws: np.random.Generator) -> Iterator[Batch]:
        """Each is of whole sequences, the longest first, so that no row is padding."""
        lengths = self.lengths.numpy()
        valid = np.arange(lengths.max())[:, None] < lengths  # [time, sequences]
        places = valid.cumsum().reshape(valid.shape) - 1
        for _ in range(epochs):
            for chosen in np.array_split(draws.permutation(len(lengths)), count):
                chosen = chosen[np.argsort(-lengths[chosen], kind="stable")]
                rows = torch.from_numpy(places[:, chosen][valid[:, chosen]])
                sizes = valid[: lengths[chosen[0]], chosen].sum(1)
                targets = Nest.of({k: x.index_select(0, rows) for k, x in self.targets.items()})
                packing = Packing(
                    tuple(sizes.tolist()),
                    begins=None if self.begins is None else self.begins[rows],
                    memory=memory_rows(self.memory, torch.from_numpy(chosen)),
                )
                inputs = Nest((self.inputs.index_select(0, rows),))
                yield Batch(inputs, targets, None, len(rows), packing)


class Played(NamedTuple):
    """Either kind of rollout, as sequences side by side."""

    # [time, sequences]
    valid: np.ndarray  # an action was taken
    ends: np.ndarray  # and it was its episode's last
    rewards: np.ndarray
    paid: np.ndarray  # discounted sums of rewards, from which the unit of the values is taken
    values: np.ndarray
    next_values: np.ndarray  # of the observation that followed; 0 after a true end
    # A row for each valid time step.
    inputs: Tensor
    logits: Tensor
    actions: Tensor
    has_value: bool

    @classmethod
    def of_episodes(cls, rollout: Rollout, width: int, discount: float) -> "Played":
        """`width` is the number of logits."""
        valid, ended = rollout.valid, rollout.terminated
        logits, value = rollout.outputs.tensor_split([width], 1)
        values = np.zeros((len(valid) + 1, valid.shape[1]))
        values[:-1][rollout.shown] = value.sum(1).numpy()
        values[valid.sum(0)[ended], ended] = 0
        paid = discounted_sums(rollout.rewards, discount)
        acted = torch.from_numpy(valid[rollout.shown])
        return cls(
            *(valid, np.zeros_like(valid), rollout.rewards, paid, values[:-1], values[1:]),
            *(rollout.inputs[acted], logits[acted], rollout.actions[acted], bool(value.numel())),
        )

    @classmethod
    def of_stretch(cls, stretch: Stretch, width: int, dtype: torch.dtype) -> "Played":
        values = stretch.outputs[..., width:].sum(2, np.float64)
        next_values = stretch.beyond[..., width:].sum(2, np.float64)
        next_values[:-1] += np.where(stretch.ends[:-1], 0, values[1:])
        inputs, outputs, actions = (
            torch.from_numpy(array).flatten(0, 1)
            for array in (stretch.inputs, stretch.outputs, stretch.actions)
        )
        return cls(
            *(np.ones_like(stretch.ends), stretch.ends, stretch.rewards, stretch.paid),
            values=values,
            next_values=next_values,
            inputs=inputs.to(dtype),
            logits=outputs[:, :width],
            actions=actions,
            has_value=outputs.shape[1] > width,
        )

    def targets(
        self, settings: LossConfig, policy: Distribution, returns: Scale, advantages: Scale
    ) -> tuple[Named, Scale, Scale]:
        """PPO's targets by generalised advantage estimation, and the two scales after them.

        Values are in units of all returns so far, so that rewards may have any size. Advantages
        too are scaled by all so far. By their own rollout's deviation, those of a policy that has
        nothing left to learn would be noise, blown up to full size.
        """
        valid, discount, dtype = self.valid, settings.discount, self.inputs.dtype
        returns = returns.including(self.paid[valid])
        errors = self.rewards / returns.unit + discount * self.next_values - self.values
        gae = settings.gae if self.has_value else 1.0  # with no value, only λ = 1 is unbiased
        advantage = discounted_sums(np.where(valid, errors, 0), discount * gae, self.ends)[valid]
        centred = advantage - advantage.mean()
        if settings.immediate:
            centred += settings.immediate / returns.unit * self.surprises()[valid]
        advantages = advantages.including(centred)
        targets = {
            "action": self.actions,
            "log_pi": policy.assess(self.logits, self.actions)[0],
            "advantage": torch.from_numpy(centred / advantages.unit).to(dtype),
            "return": torch.from_numpy(advantage + self.values[valid]).to(dtype),
        }
        return targets, returns, advantages

    def surprises(self) -> np.ndarray:
        """Each reward, less its least-squares forecast from the value and the reward before.

        The action cannot have changed either, so the forecast is a baseline. It leaves little of
        a reward that changes smoothly with the state, and much of one that the action decides.
        A time step with no reward before it has no surprise.
        """
        follows, surprises = self.valid[1:] & ~self.ends[:-1], np.zeros(self.rewards.shape)
        known = np.ones(follows.sum()), self.values[1:][follows], self.rewards[:-1][follows]
        surprises[1:][follows] = unexplained(self.rewards[1:][follows], known)
        return surprises
