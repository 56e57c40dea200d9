"""Backpropagation through a user's module."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from decoupled.errors import InputError


def needs_backward(name: str, outputs: Sequence[Tensor], leaves: Collection[Tensor]) -> bool:
    """Whether the graph may hold what `autograd.grad` cannot run: a hook on `.grad`, or a
    backward pass within the backward pass, as reentrant checkpointing has."""
    known, found = set(map(id, leaves)), False
    for node in _nodes(outputs):
        found |= isinstance(node, BackwardCFunction)
        leaf = getattr(node, "variable", None)
        if isinstance(leaf, torch.nn.Parameter) and id(leaf) not in known:
            raise InputError(
                f"{name} uses a parameter of shape {list(leaf.shape)} that is not its own, perhaps "
                "through a hook or a global variable, so that it would get no gradient; make it "
                "an attribute of the module that uses it"
            )
    return found or any(leaf._post_accumulate_grad_hooks for leaf in leaves)


def backward(
    roots: Sequence[Tensor], leaves: Sequence[Tensor], seeds: Sequence[Tensor], *, retain: bool
) -> list[Tensor | None]:
    """As `autograd.grad`."""
    torch.autograd.backward(roots, seeds, retain_graph=retain)
    found = [leaf.grad for leaf in leaves]
    for leaf in leaves:
        leaf.grad = None
    return found


def _nodes(outputs: Sequence[Tensor]) -> Iterator[Any]:
    waiting: list[Any] = [output.grad_fn for output in outputs]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
            yield node
