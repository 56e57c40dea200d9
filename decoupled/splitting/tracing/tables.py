"""Trained embedding tables in a trace. Each block that uses a tied one holds a copy of it, so that
it need not cross the cuts; `pipeline/tables.py` keeps the copies together."""

from collections.abc import Collection, Iterable, Iterator

import torch
from torch import nn

from decoupled.splitting.tracing.cuts import Piece
from decoupled.splitting.tracing.program import Operation, Program, Value

_SMALLEST = 4096  # numbers; a smaller table costs a message little, and then no copy is ever stale
_aten = torch.ops.aten
# Each number in the result of one of these is a number of its first argument.
_REARRANGEMENTS = {_aten.view, _aten.reshape, _aten.flatten, _aten.contiguous, _aten.clone}
_REARRANGEMENTS |= {_aten.slice, _aten.select, _aten.transpose, _aten.unsqueeze, _aten.squeeze}


def trained_tables(model: nn.Module, programs: Iterable[Program]) -> list[tuple[str, nn.Parameter]]:
    """A hook would see only one copy's gradient, and a sparse gradient must stay sparse."""
    lookups = [op for program in programs for op in program.operations if _is_lookup(op)]
    sparse = {op.args[0].key for op in lookups if any(op.args[4:]) or op.kwargs.get("sparse")}
    keys = {op.args[0].key for op in lookups} - sparse
    return [
        (key, table)
        for key, table in model.named_parameters()
        if key in keys and table.requires_grad and table.numel() >= _SMALLEST
        if not (table._backward_hooks or table._post_accumulate_grad_hooks)
    ]


def other_uses(program: Program, piece: Piece, tables: Collection[str]) -> Iterator[str]:
    """The tables that the piece does more with than to look up the model's integer inputs."""
    makers = {operation.result: operation for operation in program.operations}

    def is_input(value: object) -> bool:
        while isinstance(value, Value) and _kind(makers.get(value)) in _REARRANGEMENTS:
            value = makers[value].args[0]
        return isinstance(value, Value) and value in program.inputs and not value.is_floating

    for operation in piece.operations:
        if not (_is_lookup(operation) and is_input(operation.args[1])):
            yield from (value.key for value in operation.reads if value.key in tables)
    yield from (value.key for value in piece.outputs if value.key in tables)


def _is_lookup(operation: Operation) -> bool:
    return _kind(operation) is _aten.embedding and isinstance(operation.args[0], Value)


def _kind(operation: Operation | None) -> object:
    return getattr(operation and operation.target, "overloadpacket", None)
