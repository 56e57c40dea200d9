"""Stepping one block with `torch.optim`, and saving all that its optimisers know."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from decoupled.capture.reach import changed_items
from decoupled.errors import InputError
from decoupled.optimisation.matrices import Matrices
from decoupled.optimisation.recipes import Recipe, is_built_in, make_optimisers, make_schedulers
from decoupled.seeds import generator, seeded_torch
from decoupled.tensors import Named, State, map_tensors


class TorchOptimiser:
    """One block's share of any `torch.optim` optimiser, with its schedulers."""

    def __init__(self, recipe: Recipe, frozen: Collection[str] = ()) -> None:
        """The `frozen` weights will get no gradient."""
        self._frozen = frozen
        self._recipe, self._is_users = recipe, not is_built_in(recipe)
        if self._is_users or recipe.steps_matrices:
            recipe.catalogue()  # while this process still has the whole model
        self._may_write = self._is_users or bool(recipe.settings.options.get("nesterov"))
        self._parameters: Named = {}
        self._optimisers: list[Any] = []
        self._count = 0

    def start(self, values: Named, as_matrices: Matrices | None) -> None:
        if self._optimisers:
            return
        self._parameters = {
            name: nn.Parameter(value.data, value.is_floating_point() or value.is_complex())
            for name, value in values.items()
        }
        self._optimisers = make_optimisers(self._recipe, self._parameters, as_matrices)
        for optimiser in self._optimisers:  # Adagrad begins with a state for every parameter
            for name in self._frozen:
                optimiser.state.pop(self._parameters[name], None)
        self._at_first = [dict(settings) for settings in self._settings()]
        self._schedulers = make_schedulers(self._recipe, self._optimisers)
        # A scheduler that the factory hooked to its optimiser leaves this mark.
        self._is_scheduled = bool(self._schedulers) or "initial_lr" in self._groups()[0]

    def step(self, values: Named, gradients: Named, scale: Tensor | None, factor: float) -> Named:
        if not gradients and not self._is_scheduled:
            return values
        for name, gradient in gradients.items():
            parameter = self._parameters[name]
            parameter.data = values[name] if self._recipe.in_place else values[name].clone()
            if scale is not None:
                gradient = gradient * scale
            elif self._may_write:  # autograd may have given one tensor to several parameters
                gradient = gradient.clone()
            parameter.grad = _laid_out(gradient, parameter)
        self._advance(factor)
        for name in gradients:
            self._parameters[name].grad = None
        # Unlike `detach`, `data` shares no version counter, which would alarm a late backward pass.
        return values | {name: self._parameters[name].data for name in gradients}

    def state(self) -> State:
        """Each parameter's entry by its number, and whatever else has changed since the start."""
        state: State = {}
        for k, optimiser in enumerate(self._optimisers):
            entries = map_tensors(Tensor.to_dense, optimiser.state_dict()["state"])
            state |= {f"{k}:{key}" if k else str(key): entry for key, entry in entries.items()}
        if self._optimisers and (self._is_users or self._is_scheduled):
            pairs = zip(self._settings(), self._at_first, strict=True)
            state["run"] = {"count": self._count, "groups": [_changes(*pair) for pair in pairs]}
        return state

    def restore(self, state: State) -> None:
        state = dict(state)
        run = state.pop("run", {"count": 0, "groups": ()})
        # A scheduler's own state may hold functions, or lie hidden in a hook. Steps with no
        # gradients bring any of them back to where it was.
        while self._is_scheduled and self._count < run["count"]:
            self._advance(1.0)
        self._count = run["count"]
        for k, optimiser in enumerate(self._optimisers):
            keys = {key: key.rpartition(":") for key in state}
            _load(
                optimiser, {n: state[key] for key, (at, _, n) in keys.items() if int(at or 0) == k}
            )
        # What a scheduler sets follows from the count, and so goes on if `steps` has grown.
        replayed = ("lr", "momentum", "betas") if self._schedulers else ()
        for settings, changes in zip(self._settings(), run["groups"], strict=False):
            settings.update({key: value for key, value in changes.items() if key not in replayed})

    def _advance(self, factor: float) -> None:
        recipe, groups = self._recipe, self._groups() if factor != 1 else []
        rates = [group["lr"] for group in groups]
        scaled = [rate * factor for rate in rates]
        for group, rate in zip(groups, scaled, strict=True):
            group["lr"] = rate
        with self._seeded() if self._is_users else nullcontext(), self._capped_momentum():
            for optimiser in self._optimisers:
                if self._is_users or self._is_scheduled or optimiser.param_groups[0]["params"]:
                    optimiser.step()
        for group, rate, expected in zip(groups, rates, scaled, strict=True):
            if group["lr"] != expected:
                raise InputError(
                    "optimiser.kind sets its own rate in each step, which cannot be combined with "
                    "optimiser.schedule, warmup or delay_scale; use optimiser.scheduler"
                )
            group["lr"] = rate
        self._count += 1
        # Updates after the last batch apply late gradients. OneCycleLR would refuse to go on.
        updates, rest = divmod(self._count, recipe.steps_per_update)
        for scheduler in self._schedulers if updates < recipe.updates and not rest else ():
            scheduler.step()

    @contextmanager
    def _capped_momentum(self) -> Iterator[None]:
        """Only during a step, since a scheduler may set the betas too."""
        cap = self._recipe.momentum
        given = [(g, g["betas"]) for g in self._groups() if cap < 1 and "betas" in g]
        for group, (first, *others) in given:
            group["betas"] = (min(first, cap), *others)
        yield
        for group, betas in given:
            group["betas"] = betas

    def _seeded(self) -> Any:
        name, parameter = next(iter(self._parameters.items()))
        draws = generator(self._recipe.seed, f"{name} optimiser", self._count)
        return seeded_torch(draws, parameter.device)

    def _settings(self) -> list[dict[str, Any]]:
        """Where an optimiser may keep numbers besides its `state`."""
        return [*self._groups(), *(vars(each) for each in self._optimisers if self._is_users)]

    def _groups(self) -> list[dict[str, Any]]:
        return [group for optimiser in self._optimisers for group in optimiser.param_groups]


def _laid_out(gradient: Tensor, parameter: Tensor) -> Tensor:
    """As `backward` would leave it. A fused step walks both in the order of memory."""
    if gradient.is_sparse or (gradient.stride(), gradient.dtype) == (
        parameter.stride(),
        parameter.dtype,
    ):
        return gradient
    return torch.empty_like(parameter).copy_(gradient)


def _changes(group: dict[str, Any], first: dict[str, Any]) -> State:
    """A tensor may have been changed in place, so each one counts."""
    return changed_items(group, first, [k for k, v in group.items() if isinstance(v, Tensor)])


def _load(optimiser: Any, saved: State) -> None:
    entries = {int(key) if key.isdigit() else key: entry for key, entry in saved.items()}
    parameters = [p for group in optimiser.param_groups for p in group["params"]]
    numbered = {parameters[k]: entry for k, entry in entries.items() if isinstance(k, int)}
    for entry in numbered.values():
        if isinstance(entry.get("step"), Tensor):
            entry["step"] = entry["step"].cpu()  # else each step would wait for the GPU
    optimiser.load_state_dict({**optimiser.state_dict(), "state": entries})
    # Loading casts all to the parameter's dtype, such as NAdam's float32 product of momenta.
    for parameter, entry in numbered.items():
        for key, value in entry.items():
            if isinstance(value, Tensor) and value.dtype != optimiser.state[parameter][key].dtype:
                optimiser.state[parameter][key] = value
