"""Targets as plain data that can cross a link, and back in the form that the user gave them."""

import dataclasses
import sys
from collections import namedtuple
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from decoupled.errors import InputError

_KIND = "$kind"


class Trial(NamedTuple):
    """The targets of one batch of an evaluation."""

    targets: Any
    samples: int
    first: bool
    last: bool


def pack(node: Any) -> Any:
    if isinstance(node, Tensor):
        return node.detach()
    if isinstance(node, np.generic):
        return pack(node.item())
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if isinstance(node, np.ndarray):
        values = torch.from_numpy(node.copy()) if node.dtype.kind in "biufc" else node.tolist()
        return {_KIND: "array", "values": pack(values)}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return _record("namedtuple", node, dict(zip(node._fields, node, strict=True)))
    if dataclasses.is_dataclass(node):
        fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        return _record("dataclass", node, fields)
    if isinstance(node, Mapping) and all(isinstance(key, str | int) for key in node):
        return {key: pack(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return (list if isinstance(node, list) else tuple)(map(pack, node))
    raise InputError(
        f"a batch's target holds a {type(node).__name__}, which cannot be sent to the last group; "
        "use tensors, arrays, numbers and strings, in tuples, lists, dicts or dataclasses"
    )


def unpack(node: Any) -> Any:
    if isinstance(node, list | tuple):
        return type(node)(map(unpack, node))
    if not isinstance(node, dict):
        return node
    fields = {key: unpack(value) for key, value in node.items()}
    if _KIND not in fields:
        return fields
    kind, values = fields[_KIND], fields["values"]
    if kind == "array":
        return values.cpu().numpy() if isinstance(values, Tensor) else np.array(values)
    # A class that this process lacks, or that was local to a function, gets a stand-in.
    found = getattr(sys.modules.get(fields["module"]), fields["name"], None)
    if kind == "namedtuple":
        is_same = isinstance(found, type) and getattr(found, "_fields", None) == tuple(values)
        make: Any = found if is_same else namedtuple("Target", values)
        return make._make(values.values())
    if not (isinstance(found, type) and dataclasses.is_dataclass(found)):
        return SimpleNamespace(**values)
    instance: Any = object.__new__(found)
    for name, value in values.items():
        object.__setattr__(instance, name, value)
    return instance


def _record(kind: str, node: object, fields: dict[str, Any]) -> dict[str, Any]:
    names = {"module": type(node).__module__, "name": type(node).__qualname__}
    return {_KIND: kind, **names, "values": pack(fields)}
