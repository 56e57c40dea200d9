"""A traced model's block: a module from a flat tuple of tensors to a flat tuple of tensors."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.fx.node import map_aggregate
from torch.utils.checkpoint import checkpoint

from decoupled.errors import InputError
from decoupled.splitting.outputs import flatten_output
from decoupled.splitting.tracing.opaque import Call, Method, name_of
from decoupled.splitting.tracing.program import Branch, Constant, Operation, Region, Size, Value
from decoupled.splitting.tracing.tracer import Tracer, Variant
from decoupled.tensors import Tensors


class TracedBlock(nn.Module):
    """Holds the model's own tensors and opaque modules, under the model's own names.

    A frozen tensor that several blocks use is held by each of them, under the same name.

    Between blocks, the tuple ends with an empty tensor of shape [0, *shape] for each of the
    model's inputs. From these every block knows its program and all sizes, and since they are
    shapes and not values, it never waits for a GPU to learn them.
    """

    def __init__(self, model: nn.Module, tracer: Tracer, number: int, inputs: int) -> None:
        super().__init__()
        self._tracer, self._number, self._inputs = tracer, number, inputs
        for key in sorted(tracer.keys_of(number)):
            self._adopt(model, key)

    def forward(self, *tensors: Tensor) -> Tensors:
        if self._number:
            tensors, shapes = tensors[: -self._inputs], tensors[-self._inputs :]
        else:
            shapes = tuple(x.new_empty((0, *x.shape), dtype=torch.uint8) for x in tensors)
        sizes, device = tuple(tuple(s.shape[1:]) for s in shapes), shapes[0].device
        variant = self._tracer.variant(self.training, sizes, device)
        piece = variant.pieces[self._number]
        pairs = zip(piece.inputs, tensors, strict=True)
        values = {value: x.detach() if value in piece.constant else x for value, x in pairs}
        values |= self._derived(variant, values, shapes[0])
        values |= {value: values[value].clone() for value in piece.changed if value in piece.inputs}
        run = _Run(self, variant, device, values)
        run.run(piece.operations, piece.outputs)
        outputs = tuple(map(run.resolve, piece.outputs))
        return outputs if self._number == len(variant.pieces) - 1 else outputs + shapes

    def _derived(
        self, variant: Variant, values: dict[Value, Any], marker: Tensor
    ) -> dict[Value, Any]:
        """Layers want the same masks, so a group works them out once for each batch. The batch is
        known by the storages of its `marker` and of the tensors that the recipe reads."""
        piece, tracer = variant.pieces[self._number], self._tracer
        if not piece.derived:
            return {}
        given = {v: values[v] for operation in piece.recipe for v in operation.reads if v in values}
        storages = [x.untyped_storage() for x in (marker, *given.values())]
        key = id(variant), piece.derived, [op.result for op in piece.recipe], storages
        is_changed = not piece.changed.isdisjoint(piece.derived)
        if not is_changed and tracer.last_derived and tracer.last_derived[0] == key:
            return tracer.last_derived[1]
        _Run(self, variant, marker.device, given).run(piece.recipe, piece.derived)
        derived = {value: given[value] for value in piece.derived}
        tracer.last_derived = None if is_changed else (key, derived)
        return derived

    def _adopt(self, model: nn.Module, key: str) -> None:
        *path, name = key.split(".")
        holder: nn.Module = self
        for step in path:
            if step not in holder._modules:
                holder._modules[step] = nn.Module()
            holder, model = holder.get_submodule(step), model.get_submodule(step)
        if holder is not model:  # else it came with an opaque module
            for kind in ("_modules", "_parameters", "_buffers"):
                if name in vars(model)[kind]:
                    vars(holder)[kind][name] = vars(model)[kind][name]
            holder._non_persistent_buffers_set |= {name} & model._non_persistent_buffers_set


class _Run:
    """One pass over some operations."""

    def __init__(
        self, block: TracedBlock, variant: Variant, device: torch.device, values: dict[Value, Any]
    ) -> None:
        self._block, self._variant, self._device, self._values = block, variant, device, values

    def run(self, operations: Sequence[Operation], keep: Sequence[Value], depth: int = 0) -> None:
        """Values are dropped after their last use, as Python would drop them, but for `keep`."""
        last = {value: op for op in operations for value in (op.result, *op.reads)}
        for value in keep:
            last.pop(value, None)
        for regions, run in groupby(operations, lambda op: op.regions[depth : depth + 1]):
            if not regions:
                for operation in run:
                    self._values[operation.result] = self._apply(operation)
                    for value in operation.reads:
                        if last.get(value) is operation:
                            self._values.pop(value, None)
                continue
            inside = list(run)
            own = set(map(id, inside))
            used = dict.fromkeys(value for op in inside for value in (op.result, *op.reads))
            later = [value for value in used if id(last.get(value)) not in own]
            self._enter(regions[0], inside, later, depth + 1)

    def resolve(self, argument: Any) -> Any:
        if isinstance(argument, Value):
            if argument in self._values:
                return self._values[argument]
            path, _, name = argument.key.rpartition(".")
            return getattr(self._block.get_submodule(path), name)
        if isinstance(argument, Size):
            return self._variant.size(argument)
        if isinstance(argument, Constant):
            return argument.on(self._device)
        if isinstance(argument, fx.GraphModule):
            return _moved(argument, self._device)
        return self._device if isinstance(argument, torch.device) else argument

    def _enter(
        self, region: Region, operations: list[Operation], keep: list[Value], depth: int
    ) -> None:
        if region.kind == "autocast":
            kind, *rest = region.arguments
            with torch.autocast(self._device.type if kind == "cpu" else kind, *rest):
                self.run(operations, keep, depth)
        elif region.kind == "grad":
            with torch.set_grad_enabled(region.arguments[0]):
                self.run(operations, keep, depth)
        else:
            given = [v for op in operations for v in op.reads if v in self._values]
            made = [op.result for op in operations if op.result in keep]

            def recomputable(*tensors: Any) -> list[Any]:
                values = dict(zip(given, tensors, strict=True))
                _Run(self._block, self._variant, self._device, values).run(operations, made, depth)
                return [values[value] for value in made]

            results = checkpoint(recomputable, *map(self.resolve, given), use_reentrant=False)
            self._values |= zip(made, results, strict=True)

    def _apply(self, operation: Operation) -> Any:
        args, kwargs = map_aggregate((operation.args, operation.kwargs), self.resolve)
        if isinstance(call := operation.target, Branch):
            values = {v: self._values[v] for v in operation.reads if v in self._values}
            inner = _Run(self._block, self._variant, self._device, values)
            inner.run(call.arms[bool(args[0])], call.results, len(operation.regions))
            return [values[value] for value in call.results]
        if not isinstance(call, Call):
            return call(*args, **kwargs)
        (tensors, sizes), own = args, kwargs
        expected = [result.shape_given(tensors) for result in call.behaviour.results]
        args, kwargs = call.arguments(tensors, sizes)
        if isinstance(call.callee, str):
            output = nn.Module.__call__(self._block.get_submodule(call.callee), *args, **kwargs)
        elif isinstance(call.callee, Method):
            method = self._block._tracer.bound(call.callee, own, self._block.training)
            output = method(*args, **kwargs)
        else:
            output = call.callee.apply(*args, **kwargs)
        results, _ = flatten_output(output)
        if (found := [list(result.shape) for result in results]) != expected:
            raise InputError(
                f"{name_of(call.callee)} runs outside the trace, and gave shapes {found} where the "
                f"trace took {expected}. Each size of its results must be fixed, or be a size of "
                "one of its arguments; or set runtime.groups = 1"
            )
        return results


def _moved(graph: fx.GraphModule, device: torch.device) -> fx.GraphModule:
    """A branch of `torch.cond` or the like, with its device constants changed."""

    def move(argument: Any) -> Any:
        return device if isinstance(argument, torch.device) else argument

    if graph.meta.get("device", torch.device("cpu")) != device:
        for part in graph.modules():
            if isinstance(part, fx.GraphModule):
                for node in part.graph.nodes:
                    node.args, node.kwargs = map_aggregate((node.args, node.kwargs), move)
                part.recompile()
        graph.meta["device"] = device
    return graph
