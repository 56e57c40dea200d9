"""Do synthetic gradients help? Each estimator's error, with the weights held still.

Lemma 1 of the paper splits the error of a batch's gradient into three terms: the variance given
the input (noise), the variance of the mean given the input (spread), and the squared bias. Each
batch is played twice, on the same inputs with other actions and rewards, which tells the first two
apart. The lemma conditions on a neuron's own input; here it is the network's, which moves some of
a true gradient's noise into its spread and leaves their sum alone.
"""

from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import torch
from msgspec.structs import replace
from torch import Tensor

from decoupled.blocks.block import Block, BlockState, Tape
from decoupled.blocks.mixing import Prediction
from decoupled.blocks.stash import Stash
from decoupled.checkpoint.folder import RunFolder
from decoupled.checkpoint.store import newest_checkpoint
from decoupled.config.keys import Settings
from decoupled.errors import InputError
from decoupled.launcher.devices import device_of, prepare_process
from decoupled.launcher.offline import play_through
from decoupled.losses.loss import Loss
from decoupled.pipeline.job import make_job
from decoupled.pipeline.serialisation import unpack_state
from decoupled.tasks.factory import make_task
from decoupled.tasks.task import Task
from decoupled.tensors import Gradients

# received is this block's g as it arrives, with the predictions of later blocks already in it.
ESTIMATORS = ("true", "received", "synthetic", "mixed")
_UNSEEN = 10**12  # the first step of batches that no run has trained on


class Error(NamedTuple):
    noise: float
    spread: float
    bias: float


class Finding(NamedTuple):
    block: str
    errors: dict[str, Error]
    chosen_lambda: float
    best_lambda: float

    @property
    def verdict(self) -> str:
        ratio = sum(self.errors["mixed"]) / (sum(self.errors["true"]) or 1.0)
        if self.errors["mixed"] == self.errors["true"] or 0.9 <= ratio <= 1.1:
            return "makes little difference"
        return "helps" if ratio < 1 else "hurts"


class Moments:
    """Mean inner products of the estimators: in one draw, across a batch's two, across batches."""

    def __init__(self) -> None:
        self._same = self._twin = self._own = self._sum = torch.zeros((), dtype=torch.float64)
        self._batches = 0

    def add(self, first: Tensor, second: Tensor) -> None:
        """Two draws on one batch, each [estimators, parameters]."""
        first, second = first.double(), second.double()
        mean, twin = (first + second) / 2, first @ second.T
        self._same = self._same + (first @ first.T + second @ second.T) / 2
        self._twin = self._twin + (twin + twin.T) / 2
        self._own, self._sum = self._own + mean @ mean.T, self._sum + mean
        self._batches += 1

    def error(self, estimator: int) -> Error:
        """Unbiased estimates, so a term that is truly zero may come out slightly negative."""
        same, twin, apart = self._means()
        k = estimator
        bias = apart[k, k] - 2 * apart[k, 0] + apart[0, 0]
        return Error(float((same - twin)[k, k]), float((twin - apart)[k, k]), float(bias))

    def best_lambda(self) -> float:
        """The paper's λ*: it minimises the error of λ received + (1 - λ) synthetic."""
        same, _, apart = self._means()
        gap = same[1, 1] - 2 * same[1, 2] + same[2, 2]
        pull = same[2, 2] - same[1, 2] + apart[0, 1] - apart[0, 2]
        return float((pull / gap).clamp(0, 1)) if gap > 0 else 0.0

    def _means(self) -> tuple[Tensor, Tensor, Tensor]:
        n = self._batches
        return self._same / n, self._twin / n, (self._sum @ self._sum.T - self._own) / (n * (n - 1))


def diagnose(path: Path, changes: Settings, batches: int) -> list[Finding]:
    """On the weights and predictors of the run's last checkpoint, for each block with one."""
    folder = RunFolder(path)
    # The entropy bonus is exact, so it adds to no estimator's error.
    config = folder.config(
        {"runtime.device": "auto", "loss.entropy": 0, "schedule.policy_lag": 0} | changes
    )
    checkpoint = newest_checkpoint(folder / "checkpoints", print)
    if not checkpoint.step:
        raise InputError(f"{path} has no checkpoint; train it with checkpoint.every above 0")
    if batches < 2:
        raise InputError("--batches must be 2 or more")
    task, device = make_task(config), device_of(config.runtime, 0)
    prepare_process(config.runtime.threads)
    job = make_job(config, task)
    blocks, loss = job.build(None, device), job.loss(device)
    for block in blocks:
        block.restore(unpack_state(checkpoint.files[block.name], BlockState, device))
    moments = {b: Moments() for b in blocks if b.mixer and not b.weights.frozen}
    with closing(task):
        for batch in range(batches if moments else 0):
            first, second = (
                _estimates(blocks, loss, task, _UNSEEN + batch, redraw) for redraw in (0, 1)
            )
            for block, own in moments.items():
                own.add(first[block], second[block])
    return [
        Finding(
            block.name,
            {name: own.error(k) for k, name in enumerate(ESTIMATORS) if name != "received"},
            float(block.mixer.gauges()["lambda"]),
            own.best_lambda(),
        )
        for block, own in moments.items()
        if block.mixer
    ]


def _estimates(
    blocks: list[Block], loss: Loss, task: Task, step: int, redraw: int
) -> dict[Block, Tensor]:
    """Each block's parameter gradient by each estimator, [estimators, parameters]."""
    stash, task.redraw = Stash(blocks, 0), redraw  # at step 0 a sleeping predictor is probed
    play_through(task.play(step), [stash])
    before = [dict(block.mixer.state()) if block.mixer else None for block in blocks]
    stash.close()
    true = mixed = loss.gradient(stash.output(), step)[0]
    found = {}
    for block, tape, state in reversed(list(zip(blocks, stash.tapes, before, strict=True))):
        prediction = tape.prediction
        by_true, true = _pull(block, tape, None, true)
        rows = [by_true]
        if block.mixer and prediction and state:
            block.mixer.restore(state)
            alone = replace(
                prediction, lam=prediction.predicted.new_zeros(len(prediction.predicted))
            )
            rows += [_pull(block, tape, other, mixed)[0] for other in (None, alone)]
        by_mixed, mixed = _pull(block, tape, prediction, mixed)
        found[block] = torch.stack([*rows, by_mixed])
    return found


def _pull(
    block: Block, tape: Tape, prediction: Prediction | None, received: Gradients
) -> tuple[Tensor, Gradients]:
    tape.prediction = prediction
    at_input = block.backward(tape, received, own=True, learn=True)
    gradients = block.weights.take_gradients()
    flat = [gradients.get(name, torch.zeros_like(v)).flatten() for name, v in tape.values.items()]
    return torch.cat(flat) if flat else torch.zeros(0), at_input


def describe(findings: list[Finding]) -> str:
    titles = "".join(f"{title:>11}" for title in (*Error._fields, "error"))
    lines = ["Each term is a share of the true gradient's error.", f"{'':22}{titles}"]
    for finding in findings:
        block, errors, chosen, best = finding
        unit = sum(errors["true"]) or 1.0
        for name, error in errors.items():
            terms = "".join(f"{term / unit:11.3g}" for term in (*error, sum(error)))
            lines.append(f"{block if name == 'true' else '':11}{name:11}{terms}")
        lines.append(f"{'':11}λ chosen {chosen:.2f}, best {best:.2f}; mixing {finding.verdict}")
    lines.append("A best λ near 0 may only mean that a batch's gradient is mostly noise, so that")
    lines.append("shrinking it lowers its error.")
    return "\n".join(lines)
