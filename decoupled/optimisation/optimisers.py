"""The kernel's own Adam, and any optimiser of `torch.optim`, behind one interface."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from decoupled.config import Config, import_factory
from decoupled.config.keys import nearest
from decoupled.config.settings import OptimiserConfig
from decoupled.errors import InputError
from decoupled.kernels import AdamStep, Kernel
from decoupled.tensors import Named, State


class Optimiser(Protocol):
    def step(self, values: Named, gradients: Named, scale: Tensor | None, factor: float) -> Named:
        """The values after a step on `gradients` times `scale`, at `factor` times the rate."""

    def state(self) -> State: ...

    def restore(self, state: State, values: Named) -> None: ...


class KernelAdam:
    """With `in_place` off, a step writes new tensors, and the old ones remain as the stash."""

    def __init__(self, kernel: Kernel, lr: float, *, in_place: bool) -> None:
        self._kernel, self._lr, self._in_place = kernel, lr, in_place
        self._state: State = {}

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

    def restore(self, state: State, values: Named) -> None:
        self._state = state


class TorchOptimiser:
    """Steps parameters of its own, and hands out copies of them unless `in_place`."""

    def __init__(self, settings: OptimiserConfig, lr: float, *, in_place: bool) -> None:
        self._settings, self._lr, self._in_place = settings, lr, in_place
        self._parameters: Named = {}
        self._optimiser: Any = None

    def step(self, values: Named, gradients: Named, scale: Tensor | None, factor: float) -> Named:
        self._start(values)
        for name, gradient in gradients.items():
            self._parameters[name].grad = gradient if scale is None else gradient * scale
        for group in self._optimiser.param_groups:
            group["lr"] = self._lr * factor
        self._optimiser.step()
        self._optimiser.zero_grad()
        return {name: self._copy(parameter) for name, parameter in self._parameters.items()}

    def state(self) -> State:
        state = self._optimiser.state_dict()["state"] if self._optimiser else {}
        return {str(number): entry for number, entry in state.items()}

    def restore(self, state: State, values: Named) -> None:
        if state:
            self._start(values)
            entries = {int(number): entry for number, entry in state.items()}
            for entry in entries.values():
                if isinstance(entry.get("step"), Tensor):
                    entry["step"] = entry["step"].cpu()  # else each step would wait for the GPU
            self._optimiser.load_state_dict({**self._optimiser.state_dict(), "state": entries})

    def _start(self, values: Named) -> None:
        if self._optimiser is None:
            self._parameters = {k: self._copy(v).requires_grad_() for k, v in values.items()}
            self._optimiser = make_torch_optimiser(self._settings, self._parameters, self._lr)

    def _copy(self, tensor: Tensor) -> Tensor:
        return tensor.detach() if self._in_place else tensor.detach().clone()


def make_torch_optimiser(settings: OptimiserConfig, parameters: Named, lr: float) -> Any:
    known = {name.lower(): name for name in torch.optim.__all__ if name[0].isupper()}
    if ":" in settings.kind:
        factory = import_factory(settings.kind, "optimiser.kind")
    elif settings.kind == "LBFGS":
        raise InputError("optimiser.kind = 'LBFGS' must rerun the whole network within a step")
    elif settings.kind.lower() in known:
        factory = getattr(torch.optim, known[settings.kind.lower()])
    else:
        guess = known[nearest(settings.kind.lower(), known)[0]]
        raise InputError(f"torch.optim has no {settings.kind!r}; did you mean {guess!r}?")
    try:
        return factory(list(parameters.values()), lr=lr, **settings.options)
    except (TypeError, ValueError) as error:
        raise InputError(f"optimiser.options do not fit {settings.kind}: {error}") from None


def check_optimiser(config: Config) -> None:
    """Refuse settings that no optimiser can be made from."""
    settings = config.optimiser
    rate_schedule(settings.schedule, config.steps)
    if settings.kind != "Adam" or settings.options:
        make_torch_optimiser(settings, {"": torch.zeros(1, 1, requires_grad=True)}, 0.1)


def rate_schedule(name: str, steps: int) -> Callable[[int], float]:
    """The factor on the learning rates at each step."""
    shapes: dict[str, Callable[[int, int], float]] = {
        "constant": lambda step, steps: 1.0,
        "linear": lambda step, steps: 1 - step / steps,
        "cosine": lambda step, steps: (1 + math.cos(math.pi * step / steps)) / 2,
    }
    shape = shapes.get(name) or import_factory(name, "optimiser.schedule")
    return lambda step: float(shape(min(step, steps - 1), steps))
