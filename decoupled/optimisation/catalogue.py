"""The whole model's parameters by name, for an optimiser that holds only one block's."""

import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from decoupled.config.factories import import_factory
from decoupled.seeds import generator, seeded_globals, seeded_torch


class Entry(NamedTuple):
    """What an optimiser's factory may ask about one parameter."""

    shape: torch.Size
    is_embedding: bool
    marks: dict[str, Any]  # attributes that the user gave it, such as `_no_weight_decay`
    original: "weakref.ref[Tensor]"  # the user's own tensor, which a factory may have closed over


Catalogue = dict[str, Entry]
_KNOWN: "weakref.WeakKeyDictionary[Any, Catalogue]" = weakref.WeakKeyDictionary()


def catalogue_of(kind: str, seed: int) -> Catalogue:
    """Of the model that `model.kind` names, in the order of `named_parameters`. It is empty for a
    built-in network."""
    if ":" not in kind:
        return {}
    factory = import_factory(kind, "model.kind")
    if factory not in _KNOWN:
        with seeded_torch(generator(seed, "model")), seeded_globals(seed):
            model = factory()
        model = model if isinstance(model, nn.Module) else nn.ModuleList(model)
        tables = {
            m.weight for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag)
        }
        _KNOWN[factory] = {
            name: Entry(p.shape, p in tables, dict(vars(p)), weakref.ref(p))
            for name, p in model.named_parameters()
        }
    return _KNOWN[factory]
