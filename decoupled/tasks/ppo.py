"""Learning episodes by PPO: what is kept of a rollout, and the minibatches made of it."""

import math
import warnings
from collections.abc import Generator, Iterator

import numpy as np
import torch
from msgspec import Struct, convert
from msgspec.structs import replace
from torch import Tensor, nn

from decoupled.batch import Batch, Nest, Packing
from decoupled.errors import InputError
from decoupled.losses.advantages import discounted_sums, generalised_advantages
from decoupled.seeds import generator
from decoupled.tasks.envs.factory import EnvFactory
from decoupled.tasks.episodes import FOR_MEMORY, EpisodeSettings, EpisodeTask
from decoupled.tasks.rollout import Rollout
from decoupled.tasks.task import Infer, Learn, Outcome, Play, Request
from decoupled.tensors import Named, State, Tensors

# The largest KL that rounding explains, with 32 bits and with fewer. Ratios of 1 ± d give d² / 2.
_EXACT_KL, _ROUNDED_KL = 1e-5, 1e-2
_USUAL_CAUSES = (
    "look for dropout, batch normalisation, random draws or memory in the policy, "
    "or for too few bits in runtime.precision or runtime.wire"
)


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
    """What PPO carries from step to step."""

    waiting: tuple[Experience, ...] = ()  # played, and not yet learnt
    returns: Scale = Scale()
    advantages: Scale = Scale()


class PPOTask(EpisodeTask):
    """Learns by PPO: a rollout is played by inference, and learnt afterwards in minibatches."""

    overlaps = False
    _learns_value = True

    def __init__(
        self, settings: EpisodeSettings, factory: EnvFactory | None, model: nn.Module | None
    ) -> None:
        super().__init__(settings, factory, model)
        self._minibatches = min(settings.loss.minibatches, settings.task.batch // self._fewest_rows)
        self.batches, self.memory = settings.loss.epochs * self._minibatches, Memory()

    def play(self, step: int) -> Play:
        """With `schedule.policy_lag = 1`, playing and learning overlap:

        step      0    1    2    the end
        plays     0    1    2
        learns         0    1    2
        """
        due = step - self.settings.policy_lag
        rolling = self._roll_out(step, Infer, bootstraps=True)
        outputs = yield next(rolling)  # the first request fixes the weights that play
        learnt = yield from self._learn(until=due)
        try:
            while True:
                outputs = yield rolling.send(outputs)
        except StopIteration as end:
            rollout: Rollout = end.value
        self._remember(step, rollout)
        learnt += yield from self._learn(until=due)
        return self._outcome(rollout, **({"policy_lag": step - learnt[0]} if learnt else {}))

    def check_first_loss(self, metrics: dict[str, float]) -> None:
        """The first update has the weights that played, so all its ratios should be 1."""
        kl, flaw = metrics.get("kl", 0.0), self._flaw
        is_off = kl > (_ROUNDED_KL if self.settings.rounds else _EXACT_KL)
        if is_off or (flaw and flaw.only_in_training):
            cause = flaw.cause if flaw else _USUAL_CAUSES
            warnings.warn(
                "the policy that learns is not the one that played, so PPO's ratios are wrong "
                f"(at the first update the KL is {kl:.2g}, and should be 0): {cause}",
                stacklevel=1,
            )

    def finish(self) -> Play:
        yield from self._learn(until=math.inf)
        return Outcome(0)

    def state(self) -> State:
        return super().state() | {"ppo": self.memory}

    def restore(self, state: State) -> None:
        if self._flaw and self._flaw.is_memory and not state:  # a stored run may go on
            raise InputError(f"{self._flaw.cause}. {FOR_MEMORY}")
        super().restore(state)
        self.memory = convert(state.get("ppo", {}), Memory)

    def _remember(self, step: int, rollout: Rollout) -> None:
        """Values are in units of all returns so far, so that rewards may have any size.

        Advantages too are scaled by all so far. By their own rollout's deviation, those of a
        policy that has nothing left to learn would be noise, blown up to full size.
        """
        settings, memory, valid = self.settings.loss, self.memory, rollout.valid
        lengths, ended = valid.sum(0), rollout.terminated
        logits, value = rollout.outputs.tensor_split([self.interface.distribution.outputs], 1)
        values = np.zeros((len(valid) + 1, len(lengths)))
        values[:-1][rollout.shown] = value.sum(1).numpy()
        values[lengths[ended], ended] = 0

        paid = memory.returns.including(discounted_sums(rollout.rewards, settings.discount)[valid])
        gae = settings.gae if value.numel() else 1.0  # with no value, only λ = 1 is unbiased
        advantage = generalised_advantages(
            rollout.rewards / paid.unit, values, valid, settings.discount, gae
        )[valid]
        centred = advantage - advantage.mean()
        spread = memory.advantages.including(centred)

        acted, dtype = torch.from_numpy(valid[rollout.shown]), rollout.inputs.dtype
        action = rollout.actions[acted]
        targets = {
            "action": action,
            "log_pi": self.interface.distribution.assess(logits[acted], action)[0],
            "advantage": torch.from_numpy(centred / spread.unit).to(dtype),
            "return": torch.from_numpy(advantage + values[:-1][valid]).to(dtype),
        }
        experience = Experience(step, torch.from_numpy(lengths), rollout.inputs[acted], targets)
        self.memory = Memory((*memory.waiting, experience), paid, spread)

    def _learn(self, until: float) -> Generator[Request, Tensors, list[int]]:
        """Learn the rollouts up to that step, and return their steps."""
        due = [each for each in self.memory.waiting if each.step <= until]
        self.memory = replace(self.memory, waiting=self.memory.waiting[len(due) :])
        for experience in due:
            draws = generator(self.settings.seed, "minibatches", experience.step)
            epochs = self.settings.loss.epochs
            for batch in experience.minibatches(epochs, self._minibatches, draws):
                yield Learn(batch)
        return [experience.step for experience in due]
