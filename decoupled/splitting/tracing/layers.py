"""The repeated layers that need no trace.

No cut falls inside a repeated layer, so its block can call it as it is. That leaves only the few
operations around the layers to be traced, however deep the model.
"""

import io
import pickle
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils.weak import WeakIdKeyDictionary

from decoupled.splitting.outputs import flatten_output
from decoupled.splitting.tracing.cuts import LISTS, is_stack, matrices, size_of
from decoupled.splitting.tracing.habits import intercepting

_WORTH = 8  # matrices in all the layers of one class; fewer take little time to trace
_OUTSIDE = ""


def repeated_layers(model: nn.Module) -> set[str]:
    """The modules of which a list holds several of one class, and which are not cut further."""
    half = size_of(model) / 2

    def find(name: str, module: nn.Module) -> Iterator[str]:
        kinds: dict[type, list[nn.Module]] = defaultdict(list)
        for part in module.children() if isinstance(module, LISTS) else ():
            kinds[type(part)].append(part)
        for child, part in module.named_children():
            path, alike = f"{name}.{child}".lstrip("."), kinds[type(part)]
            if size_of(part) > half or is_stack(part):
                yield from find(path, part)
            elif len(alike) > 1 and sum(map(matrices, alike)) >= _WORTH:
                yield path

    return set(find("", model))


def entangled_layers(
    model: nn.Module, names: Collection[str], run: Callable[[], object]
) -> set[str]:
    """Those that must be traced after all, judging by one forward pass.

    A layer can be left out only if it runs once, gives a first result like its first argument,
    and exchanges tensors with the rest of the model in no other way than as arguments and results.
    """
    survey = _Survey(model, names)
    with intercepting({name: model.get_submodule(name) for name in names}, survey.call), survey:
        output = run()
    survey.use(flatten_output(output)[0])
    return survey.entangled - {_OUTSIDE} | {name for name in names if survey.calls[name] > 1}


class _Survey(TorchFunctionMode):
    """Knows which layer each tensor belongs to, and notes any use of it elsewhere."""

    def __init__(self, model: nn.Module, names: Collection[str]) -> None:
        super().__init__()
        self.entangled: set[str] = set()
        self.calls: Counter[str] = Counter()
        self._here, self._given = _OUTSIDE, set[int]()
        self._homes = WeakIdKeyDictionary()
        for path, part in model.named_modules(remove_duplicate=False):
            home = next((name for name in names if f"{path}.".startswith(f"{name}.")), _OUTSIDE)
            for tensor in (*part.parameters(recurse=False), *part.buffers(recurse=False)):
                if (other := self._homes.setdefault(tensor, home)) != home:
                    self.entangled |= {home, other}

    def call(self, name: str, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self.use(given := _tensors((args, kwargs)))
        self.calls[name] += 1
        before = self._here, self._given
        self._here, self._given = name, set(map(id, (*given, *_numbers_in(args, kwargs))))
        try:
            self.use(results := flatten_output(output := call(*args, **kwargs))[0])
        finally:
            self._here, self._given = before
        self._homes.update((result, self._here) for result in results)
        if self._here != _OUTSIDE or not (given and results and _is_like(results[0], given[0])):
            self.entangled |= {name, self._here}
        return output

    def use(self, tensors: Collection[Tensor]) -> None:
        for tensor in tensors:
            home = self._homes.get(tensor, self._here)
            if home != self._here and id(tensor) not in self._given:
                self.entangled |= {home, self._here}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if (made := _tensors(result)) or result is None:  # it does not only ask for a size or dtype
            self.use(_tensors((args, kwargs)))
            for tensor in made:
                self._homes.setdefault(tensor, self._here)
        return result


def _is_like(result: Tensor, argument: Tensor) -> bool:
    """A size of 1 may be a coincidence: a stride leaves it as it is."""
    is_same = (result.shape, result.dtype) == (argument.shape, argument.dtype)
    return is_same and 1 not in result.shape[1:]


def _numbers_in(*arguments: Any) -> list[Tensor]:
    """Single numbers that objects hold as tensors, as a cache does its window. They travel inside
    the copy of the object that a layer's call is given."""
    found: list[Tensor] = []

    class Finder(pickle.Pickler):
        def persistent_id(self, obj: object) -> int | None:
            found.extend([obj] if isinstance(obj, Tensor) else [])
            return 0 if isinstance(obj, Tensor) else None

    with suppress(Exception):
        Finder(io.BytesIO()).dump(arguments)
    return [tensor for tensor in found if not tensor.ndim]


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, Tensor)]
