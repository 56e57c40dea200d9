"""Putting one batch's version of the parameters and buffers into a module."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from torch import Tensor, nn

from decoupled.capture.copying import copy_hooks
from decoupled.tensors import Named


class Slots:
    """What is put in stays in, so that nothing is swapped while only one version exists."""

    def __init__(self, module: nn.Module) -> None:
        self._parts = [(f"{path}.".lstrip("."), part) for path, part in module.named_modules()]
        self._parameters: Named = dict(module.named_parameters())
        self._latest = self._parameters
        self._places = self._find("_parameters")
        self._buffer_places = self._find("_buffers")

    def leaves(self, values: Named) -> Named:
        """Parameters that hold these values. The last ones serve again if they hold the same."""
        latest = self._latest
        if changed := [k for k, v in values.items() if v.data_ptr() != latest[k].data_ptr()]:
            self._latest = latest | {key: _like(latest[key], values[key]) for key in changed}
        return self._latest

    def copies(self, values: Named, shared: Collection[str] = ()) -> Named:
        """Parameters that can be changed with no effect on the values, but for the `shared`."""
        return {
            key: _like(self._latest[key], value if key in shared else value.clone())
            for key, value in values.items()
        }

    def put(self, parameters: Named, buffers: Named) -> None:
        if parameters is not self._parameters:
            self._parameters = parameters
            for key, parameter in parameters.items():
                for holder, name in self._places[key]:
                    holder[name] = parameter
        if buffers.keys() - self._buffer_places.keys():  # made in a forward pass, before a resume
            for prefix, part in self._parts:
                names = (key.removeprefix(prefix) for key in buffers if key.startswith(prefix))
                part._buffers |= {n: None for n in names if "." not in n and n not in part._buffers}
            self._buffer_places = self._find("_buffers")
        for key, places in self._buffer_places.items():
            for holder, name in places:
                holder[name] = buffers.get(key)

    def buffers(self) -> Named:
        """As they are now: a forward pass may replace one, or make a new one."""
        self._buffer_places = self._find("_buffers")
        firsts = ((key, places[0]) for key, places in self._buffer_places.items())
        return {key: holder[name] for key, (holder, name) in firsts if holder[name] is not None}

    def _find(self, kind: str) -> dict[str, list[tuple[dict[str, Any], str]]]:
        """Every place of each tensor, under its first name."""
        places: dict[str, list[tuple[dict[str, Any], str]]] = defaultdict(list)
        keys: dict[int, str] = {}
        for prefix, part in self._parts:
            for name, tensor in (holder := vars(part)[kind]).items():
                key = prefix + name
                first = key if tensor is None else keys.setdefault(id(tensor), key)
                places[first].append((holder, name))
        return dict(places)


def _like(model: Tensor, value: Tensor) -> Tensor:
    parameter = nn.Parameter(value.detach(), model.requires_grad)
    vars(parameter).update(vars(model))
    copy_hooks(model, parameter)
    return parameter
