"""The kernel's own Adam, and any optimiser of `torch.optim`, behind one interface."""

from typing import Protocol

import torch
from torch import Tensor

from decoupled.config import Config
from decoupled.optimisation.rates import rate_schedule
from decoupled.optimisation.recipes import check_recipe
from decoupled.optimisation.torch_optimiser import TorchOptimiser
from decoupled.sparsenet.kernels import AdamStep, Kernel, Wiring
from decoupled.tensors import Named, State


class Optimiser(Protocol):
    def start(self, values: Named, wiring: Wiring | None) -> None:
        """Called before each `step` and `restore`. `wiring` describes flat weights."""

    def step(self, values: Named, gradients: Named, scale: Tensor | None, factor: float) -> Named:
        """The values after a step on `gradients` times `scale`, at `factor` times the rate."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class KernelAdam:
    """With `in_place` off, a step writes new tensors, and the old ones remain as the stash."""

    def __init__(self, kernel: Kernel, lr: float, *, in_place: bool) -> None:
        self._kernel, self._lr, self._in_place = kernel, lr, in_place
        self._state: State = {}

    def start(self, values: Named, wiring: Wiring | None) -> None:
        pass

    def begin_step(self, name: str, value: Tensor, factor: float) -> AdamStep:
        if name not in self._state:
            first, second = torch.zeros_like(value), torch.zeros_like(value)
            self._state[name] = {"first": first, "second": second, "count": 0}
        self._state[name]["count"] += 1
        result = value if self._in_place else torch.empty_like(value)
        return AdamStep(value, result, lr=self._lr * factor, **self._state[name])

    def step(self, values: Named, gradients: Named, scale: Tensor | None, factor: float) -> Named:
        values = dict(values)
        for name, gradient in gradients.items():
            step = self.begin_step(name, values[name], factor)
            self._kernel.adam(step, gradient, scale)
            values[name] = step.result
        return values

    def state(self) -> State:
        return self._state

    def restore(self, state: State) -> None:
        self._state = state


class Extrapolating:
    """Another optimiser, and a moving average of its updates. It must not work in place."""

    SMOOTHING = 0.9

    def __init__(self, optimiser: Optimiser) -> None:
        self._optimiser = optimiser
        self._means: Named = {}
        self._counts: dict[str, int] = {}

    def start(self, values: Named, wiring: Wiring | None) -> None:
        self._optimiser.start(values, wiring)

    def step(self, values: Named, gradients: Named, scale: Tensor | None, factor: float) -> Named:
        stepped = self._optimiser.step(values, gradients, scale, factor)
        for name in gradients:
            update = stepped[name] - values[name]
            count = self._counts[name] = self._counts.get(name, 0) + 1
            share = (1 - self.SMOOTHING) / (1 - self.SMOOTHING**count)  # corrected, as in Adam
            self._means.setdefault(name, update).lerp_(update, share)
        return stepped

    def ahead(self, values: Named, steps: int) -> Named:
        return values | {k: values[k].add(mean, alpha=steps) for k, mean in self._means.items()}

    def state(self) -> State:
        return {"inner": self._optimiser.state(), "means": self._means, "counts": self._counts}

    def restore(self, state: State) -> None:
        self._optimiser.restore(state["inner"])
        self._means, self._counts = state["means"], state["counts"]


def make_optimiser(
    config: Config, lr: float, kernel: Kernel, *, from_torch: bool = False
) -> Optimiser | None:
    """The optimiser of one block. None freezes it."""
    settings, schedule = config.optimiser, config.schedule
    if lr == 0:
        return None
    is_stashed = schedule.lag or schedule.policy_lag or schedule.loss_lag not in ("auto", 0)
    in_place = not (is_stashed or settings.predict_weights)
    optimiser: Optimiser
    if from_torch or settings.kind != "Adam" or settings.options or settings.scheduler != "none":
        optimiser = TorchOptimiser(config, lr, in_place=in_place)
    else:
        optimiser = KernelAdam(kernel, lr, in_place=in_place)
    return Extrapolating(optimiser) if settings.predict_weights else optimiser


def check_optimiser(config: Config) -> None:
    """Refuse settings that no optimiser can be made from."""
    rate_schedule(config)
    check_recipe(config)
