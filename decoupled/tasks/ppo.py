"""Learning episodes by PPO: playing a rollout, keeping it, and learning it when it is due."""

import math
import warnings
from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from msgspec import Struct, convert
from msgspec.structs import replace
from torch import Tensor, nn

from decoupled.batch import Batch, Memory, Nest, Packing
from decoupled.errors import InputError
from decoupled.seeds import generator
from decoupled.tasks.envs.factory import EnvFactory
from decoupled.tasks.envs.statistics import merged
from decoupled.tasks.episodes import FOR_MEMORY, EpisodeSettings, EpisodeTask
from decoupled.tasks.experience import Experience, Played, Scale
from decoupled.tasks.ongoing import Ongoing, OngoingState
from decoupled.tasks.task import Act, Infer, Learn, Outcome, Play, Request
from decoupled.tensors import State, Tensors

# The largest KL that rounding explains, with 32 bits and with fewer. Ratios of 1 ± d give d² / 2.
_EXACT_KL, _ROUNDED_KL = 1e-5, 1e-2
_USUAL_CAUSES = (
    "look for dropout, batch normalisation, random draws or memory in the policy, "
    "or for too few bits in runtime.precision or runtime.wire"
)


class Learning(Struct, frozen=True):
    """What PPO carries from step to step."""

    waiting: tuple[Experience, ...] = ()  # played, and not yet learnt
    returns: Scale = Scale()
    advantages: Scale = Scale()


class PPOTask(EpisodeTask):
    """Learns by PPO: a rollout is played by inference, and learnt afterwards in minibatches."""

    overlaps, infers = False, True
    _learns_value = True

    def __init__(
        self, settings: EpisodeSettings, factory: EnvFactory | None, model: nn.Module | None
    ) -> None:
        super().__init__(settings, factory, model)
        self._minibatches = min(settings.loss.minibatches, settings.task.batch // self._fewest_rows)
        self.batches, self.learning = settings.loss.epochs * self._minibatches, Learning()
        self._ongoing: Ongoing | None = None
        self._saved: OngoingState | None = None  # from a checkpoint, until the next rollout
        self._next_step: int | None = None

    def play(self, step: int) -> Play:
        """With `schedule.policy_lag = 1`, playing and learning overlap:

        step      0    1    2    the end
        plays     0    1    2
        learns         0    1    2
        """
        due = step - self.settings.policy_lag
        learnt = yield from self._learn(until=due)
        outcome = yield from (self._carry_on if self.settings.task.rollout else self._play_out)(
            step
        )
        learnt += yield from self._learn(until=due)
        outcome.metrics.update({"policy_lag": step - learnt[0]} if learnt else {})
        return outcome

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
        ongoing = self._ongoing.state() if self._ongoing else self._saved
        return super().state() | {"ppo": self.learning} | ({"ongoing": ongoing} if ongoing else {})

    def restore(self, state: State) -> None:
        if self._flaw and self._flaw.is_memory and not state:  # a stored run may go on
            raise InputError(f"{self._flaw.cause}. {FOR_MEMORY}")
        super().restore(state)
        self.learning = convert(state.get("ppo", {}), Learning)
        self._ongoing, self._saved = None, convert(state.get("ongoing"), OngoingState | None)

    def close(self) -> None:
        self._ongoing = None
        super().close()

    def _play_out(self, step: int) -> Play:
        """A rollout of whole episodes."""
        rollout = yield from self._roll_out(step, Infer, bootstraps=True)
        self._remember(
            step,
            Played.of_episodes(
                rollout, self.interface.distribution.outputs, self.settings.loss.discount
            ),
        )
        return self._outcome(rollout.ended)

    def _carry_on(self, step: int) -> Play:
        """A rollout of `task.rollout` time steps, from where the last one ended."""
        task, draws = self.settings.task, generator(self.settings.seed, "episodes", step)
        seeds = draws.integers(2**31, size=(task.rollout + 1, task.batch))
        draws = draws.spawn(self.redraw)[-1] if self.redraw else draws
        if not self._ongoing or step != self._next_step:  # a diagnosis plays steps out of turn
            self._ongoing = Ongoing(
                self.environments,
                seeds[0],
                self.statistics,
                self.rollout_cap,
                self.settings.loss.discount,
            )
            if self._saved:
                self._ongoing.restore(self._saved, self.statistics, replays=task.check_env)
        self._saved, self._next_step = None, step + 1
        stretch = yield from self._ongoing.play(
            seeds[1:],
            self.statistics,
            self._look,
            lambda outputs: self.choose(outputs, draws),
            self._stagger(step),
        )
        self.statistics = merged(self.statistics, stretch.seen)
        played = Played.of_stretch(
            stretch, self.interface.distribution.outputs, self.settings.dtype
        )
        begins = torch.from_numpy(stretch.begins).flatten()
        self._remember(step, played, begins=begins, memory=stretch.memory)
        return self._outcome(stretch.ended, len(begins))

    def _stagger(self, step: int) -> np.ndarray:
        """The age at which each environment gives up its first episode after this step, or -1.

        Episodes of one length would otherwise keep in step, and a rollout would show only their
        beginnings or only their ends. So equal shares start again after 1, 2, 3... rollouts.
        """
        task = self.settings.task
        shares = np.arange(task.batch) * round(self.limit / task.rollout) // task.batch
        return np.where(shares == step + 1, shares * task.rollout, -1)

    def _look(
        self, inputs: np.ndarray, begins: np.ndarray, memory: Memory
    ) -> Generator[Request, Any, tuple[Tensor, Memory]]:
        packing = Packing((len(inputs),), begins=torch.from_numpy(begins), memory=memory)
        seen = torch.from_numpy(inputs).to(self.settings.dtype)
        acted = yield Act(Batch(Nest((seen,)), packing=packing))
        return self.read_out(acted.outputs), acted.memory

    def _remember(self, step: int, played: Played, **carried: Any) -> None:
        known, policy = self.learning, self.interface.distribution
        targets, *scales = played.targets(
            self.settings.loss, policy, known.returns, known.advantages
        )
        lengths = torch.from_numpy(played.valid.sum(0))
        experience = Experience(step, lengths, played.inputs, targets, **carried)
        self.learning = Learning((*known.waiting, experience), *scales)

    def _learn(self, until: float) -> Generator[Request, Tensors, list[int]]:
        """Learn the rollouts up to that step, and return their steps."""
        due = [each for each in self.learning.waiting if each.step <= until]
        self.learning = replace(self.learning, waiting=self.learning.waiting[len(due) :])
        for experience in due:
            draws = generator(self.settings.seed, "minibatches", experience.step)
            epochs = self.settings.loss.epochs
            for batch in experience.minibatches(epochs, self._minibatches, draws):
                yield Learn(batch)
        return [experience.step for experience in due]
