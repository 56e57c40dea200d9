"""From the settings to the `torch.optim` optimisers and schedulers of one block."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from decoupled.config.factories import import_factory
from decoupled.config.keys import nearest
from decoupled.config.sections.optimiser import OptimiserConfig
from decoupled.errors import InputError
from decoupled.optimisation.catalogue import Catalogue, catalogue_of
from decoupled.optimisation.coupling import couples
from decoupled.optimisation.matrices import Matrices
from decoupled.optimisation.muon import muon
from decoupled.optimisation.shampoo import Shampoo, shampoo
from decoupled.tensors import Named

_CLASSES: dict[str, Callable[..., Any]] = {
    name.lower(): getattr(torch.optim, name) for name in torch.optim.__all__ if name[0].isupper()
}
_CLASSES["shampoo"] = Shampoo
_ADAMS = (torch.optim.Adam, torch.optim.AdamW)


@dataclass(frozen=True)
class Recipe:
    """All that one block's optimiser is made from."""

    settings: OptimiserConfig
    lr: float  # 0 freezes the block
    model: str  # `model.kind`
    seed: int
    updates: float  # in the whole run; schedulers are stepped no further
    in_place: bool  # otherwise a step writes new tensors, and the old ones remain as the stash
    fuses: bool = True  # whether Adam may take PyTorch's fused step on a CPU
    momentum: float = 1.0  # the most that Adam's first beta may be
    steps_per_update: int = 1  # a local head steps on every batch of an accumulated update

    @property
    def is_plain_adam(self) -> bool:
        settings = self.settings
        return (settings.kind, settings.options, settings.scheduler) == ("Adam", {}, "none")

    @property
    def steps_matrices(self) -> bool:
        return self.settings.kind.lower() in ("muon", "shampoo")

    def catalogue(self) -> Catalogue:
        return catalogue_of(self.model, self.seed)


def make_optimisers(
    recipe: Recipe, parameters: Named, as_matrices: Matrices | None = None
) -> list[Any]:
    """Between them they step `parameters`, and nothing else."""
    settings, lr, factory = recipe.settings, recipe.lr, _factory(recipe)
    options: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in settings.options.items()
    }
    try:
        if recipe.steps_matrices:
            tables = [name for name, entry in recipe.catalogue().items() if entry.is_embedding]
            if factory is Shampoo:
                return shampoo(parameters, tables, as_matrices, lr, **options)
            # A user's model must end on the weights of their plain loop.
            in_bfloat16 = ":" in recipe.model or any(p.is_cuda for p in parameters.values())
            return muon(parameters, tables, as_matrices, lr, in_bfloat16, **options)
        if is_built_in(recipe):
            options = _fused(recipe, factory, parameters) | options
            return [factory(list(parameters.values()), lr=lr, **options)]
        catalogue = recipe.catalogue()
        make = partial(_from_factory, factory, catalogue, lr=lr, options=options)
        is_part = catalogue.keys() & parameters.keys() and catalogue.keys() - parameters.keys()
        if is_part and couples(make, catalogue):
            raise InputError(
                "optimiser.kind steps each parameter by the gradients of others, as with a norm "
                "or a step size of the whole model, but each block has an optimiser of its own. "
                "To clip, set optimiser.clip"
            )
        return make(parameters)
    except (TypeError, ValueError) as error:
        raise InputError(f"optimiser.options do not fit {settings.kind}: {error}") from error


def make_schedulers(recipe: Recipe, optimisers: list[Any]) -> list[Any]:
    if recipe.settings.scheduler == "none":
        return []
    factory = import_factory(recipe.settings.scheduler, "optimiser.scheduler")
    try:
        schedulers = [factory(optimiser) for optimiser in optimisers]
    except (TypeError, ValueError) as error:
        raise InputError(f"optimiser.scheduler(optimiser) fails: {error}") from error
    for scheduler, optimiser in zip(schedulers, optimisers, strict=True):
        if isinstance(scheduler, ReduceLROnPlateau):
            raise InputError(
                "optimiser.scheduler cannot be ReduceLROnPlateau, since the groups run ahead of "
                "the scores; use a schedule of the step, and a callback to stop on a plateau"
            )
        if getattr(scheduler, "optimizer", None) is not optimiser:
            raise InputError("optimiser.scheduler must make a scheduler of the optimiser it gets")
    return schedulers


def is_built_in(recipe: Recipe) -> bool:
    """Whether the optimiser is ours or a class of `torch.optim`, as against the user's code."""
    return _factory(recipe) in _CLASSES.values()


def check_recipe(recipe: Recipe) -> None:
    """Refuse settings that no optimiser can be made from."""
    if recipe.is_plain_adam:
        return
    has_names = not is_built_in(recipe) and recipe.catalogue()
    example: Named = {} if has_names else {"weight": nn.Parameter(torch.zeros(2, 2))}
    optimisers = make_optimisers(replace(recipe, lr=recipe.lr or 0.1), example)
    make_schedulers(recipe, optimisers)
    for optimiser in optimisers:
        closure = inspect.signature(optimiser.step).parameters.get("closure")
        if closure and closure.default is closure.empty:
            name = type(optimiser).__name__
            raise InputError(f"optimiser.kind: {name} must rerun the whole network within a step")


def _factory(recipe: Recipe) -> Callable[..., Any]:
    kind = recipe.settings.kind
    if ":" in kind:
        return import_factory(kind, "optimiser.kind")
    if kind.lower() not in _CLASSES:
        guess = _CLASSES[nearest(kind.lower(), _CLASSES)[0]].__name__
        raise InputError(f"torch.optim has no {kind!r}; did you mean {guess!r}?")
    return _CLASSES[kind.lower()]


def _fused(recipe: Recipe, factory: Any, parameters: Named) -> dict[str, bool]:
    """The option that asks for a fused step, from which only Adam gains much on a CPU."""
    chosen = recipe.settings.options.keys() & {"fused", "foreach", "differentiable"}
    if chosen or not all(p.is_floating_point() for p in parameters.values()):
        return {}
    on_gpu = all(p.is_cuda for p in parameters.values())
    # SGD and Adagrad are often given sparse gradients, which no fused step takes.
    return {"fused": True} if factory in _ADAMS and (recipe.fuses or on_gpu) else {}


def _from_factory(
    factory: Callable[..., Any],
    catalogue: Catalogue,
    own: Named,
    lr: float,
    options: dict[str, Any],
) -> list[Any]:
    """The factory sees the whole model, as in a plain loop, so that it may choose by name or by
    position. Other blocks' parameters are stand-ins with no memory, and are then taken out."""
    zero = next(iter(own.values()), torch.empty(0)).new_zeros(())
    whole: Named = {k: nn.Parameter(zero.expand(e.shape)) for k, e in catalogue.items()} | own
    for name, entry in catalogue.items():
        vars(whole[name]).update(entry.marks)
    by_name = next(iter(inspect.signature(factory).parameters), "").startswith("named_param")
    made = factory(list(whole.items() if by_name else whole.values()), lr=lr, **options)
    optimisers = list(made) if isinstance(made, list | tuple) else [made]
    names = {id(tensor): name for name, tensor in whole.items()}
    names |= {id(entry.original()): name for name, entry in catalogue.items()}
    for optimiser in optimisers:
        if not hasattr(optimiser, "param_groups"):
            raise InputError(f"optimiser.kind must make an optimiser, not {optimiser!r:.60}")
        for group in optimiser.param_groups:
            if any(id(p) not in names for p in group["params"]):
                raise InputError(
                    "optimiser.kind made an optimiser of tensors that are not the model's; "
                    "build it from the parameters that it is given"
                )
            _narrow(optimiser, group, [own.get(names[id(p)]) for p in group["params"]])
    return optimisers


def _narrow(optimiser: Any, group: dict[str, Any], stand_for: list[Tensor | None]) -> None:
    """Replace each of the group's parameters, or drop it for None."""
    for old, new in zip(group["params"], stand_for, strict=True):
        if (state := optimiser.state.pop(old, None)) is not None and new is not None:
            optimiser.state[new] = state
    group["params"][:] = [p for p in stand_for if p is not None]
    if "param_names" in group:
        pairs = zip(group["param_names"], stand_for, strict=True)
        group["param_names"] = [name for name, p in pairs if p is not None]
