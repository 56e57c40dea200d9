"""From `torch.export`'s graph to a program."""

import io
import logging
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from typing import Any
from unittest.mock import patch

import sympy
import torch
from torch import Tensor, fx, nn
from torch.export import Dim, ExportedProgram
from torch.export.graph_signature import InputKind
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode

from decoupled.splitting.example import Caller
from decoupled.splitting.outputs import Structure, flatten_output
from decoupled.splitting.tracing.chance import Forcing
from decoupled.splitting.tracing.opaque import (
    BEGIN_CHECKPOINT,
    END_CHECKPOINT,
    TOSS,
    Call,
    Method,
    placeholder,
)
from decoupled.splitting.tracing.program import (
    Constant,
    Guards,
    Operation,
    Program,
    Region,
    Size,
    Value,
)
from decoupled.tensors import Tensors

_NUMBERS = {torch.SymInt: int, torch.SymFloat: float, torch.SymBool: bool}
_REGIONS = {"wrap_with_autocast": ("autocast", 4), "wrap_with_set_grad_enabled": ("grad", 1)}


def export_program(
    model: nn.Module,
    caller: Caller,
    inputs: Tensors,
    varying: Sequence[set[int]],
    calls: Sequence[Call],
    outcome: Callable[[int], bool],
) -> Program:
    """`varying` has the dimensions of each input to keep symbolic. Tracing fills `calls`. The
    k-th branch on a random number takes the side `outcome(k)`."""
    flat = _Flat(model, caller, Forcing(outcome, lambda coin: placeholder([coin], [], TOSS)))
    dimensions = tuple(dict.fromkeys(dims, Dim.AUTO) or None for dims in varying)
    with (
        _quietly(),
        # With no GPU, fake tensors register a pretend one for good. Autograd would then start a
        # thread for it, and refuse to run in any process that is forked afterwards.
        patch.object(torch._C, "_ensureCUDADeviceGuardSet", bool, create=True),
        # This reads a mask's values, only to pick a faster way to the same result.
        patch.object(nn.modules.transformer, "_detect_is_causal_mask", _as_declared, create=True),
    ):
        exported = torch.export.export(flat, inputs, dynamic_shapes=(dimensions,), strict=False)
    return _Reader(model, calls).read(exported, flat.structure())


def _as_declared(mask: Tensor | None, is_causal: bool | None = None, size: object = None) -> bool:
    return bool(is_causal)


class _KeepingContiguous(TorchFunctionMode):
    """`contiguous()` leaves no mark in a trace if the example happens to be contiguous."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        func = torch.ops.aten.contiguous.default if func is Tensor.contiguous else func
        return func(*args, **kwargs or {})


class _Flat(nn.Module):
    """The model as a function from a flat tuple of tensors to another."""

    def __init__(self, model: nn.Module, caller: Caller, coins: Forcing) -> None:
        super().__init__()
        structures: list[Structure] = []  # in a closure, since export resets attributes

        def run(model: nn.Module, tensors: Tensors) -> Tensors:
            with _KeepingContiguous(), coins.following(model):
                outputs, structure = flatten_output(caller(model, tensors))
            structures.append(structure)
            return outputs

        self.model, self.run, self.structure = model, run, structures.pop

    def forward(self, *tensors: Tensor) -> Tensors:
        return self.run(self.model, tensors)


@contextmanager
def _quietly() -> Iterator[None]:
    """A failed trace prints its graph so far, and may well be followed by one that works."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)


class _Reader:
    """Turns one exported graph into a program."""

    def __init__(self, model: nn.Module, calls: Sequence[Call]) -> None:
        self._model, self._calls = model, calls
        self._names = {part: name for name, part in model.named_modules()}
        named = (*model.named_parameters(), *model.named_buffers())
        self._state = {
            x: Value(key, True, x.is_floating_point(), shape=_formula(x.shape)) for key, x in named
        }
        self._operations: list[Operation] = []
        self._checkpoints: list[Region] = []
        self._parents: dict[Any, Any] = {}  # a forest of values and storages that share memory
        self._differentiable = {value for t, value in self._state.items() if t.requires_grad}
        self._conditions: list[sympy.Basic] = []

    def read(self, exported: ExportedProgram, structure: Structure) -> Program:
        nodes = exported.graph.find_nodes(op="placeholder")
        pairs = list(zip(exported.graph_signature.input_specs, nodes, strict=True))
        fakes = [node.meta["val"] for spec, node in pairs if spec.kind is InputKind.USER_INPUT]
        self._shapes, self._batch = fakes[0].fake_mode.shape_env, _formula(fakes[0].shape[:1])
        dimensions = tuple(tuple(map(_formula, fake.shape)) for fake in fakes)
        self._symbols = {symbol for d in sum(dimensions, ()) for symbol in d.free_symbols}
        given = [self._placeholder(exported, spec, node) for spec, node in pairs]
        outputs = self._visit(exported.graph_module, given, ())
        outputs = tuple(y if isinstance(y, Value) else self._copied(y) for y in outputs)
        inputs = tuple(given[len(given) - len(fakes) :])
        values = (*inputs, *self._state.values(), *(op.result for op in self._operations))
        memory = {value: self._root(value) for value in values}
        guards = self._guards(fakes, dimensions)
        differentiable = frozenset(self._differentiable)
        return Program(inputs, self._operations, outputs, structure, guards, memory, differentiable)

    def _placeholder(self, exported: ExportedProgram, spec: Any, node: fx.Node) -> Any:
        if spec.kind is InputKind.USER_INPUT:
            return self._value(node.meta["val"])
        if spec.kind in (InputKind.PARAMETER, InputKind.BUFFER):
            path, _, name = spec.target.removeprefix("model.").rpartition(".")
            return self._state[getattr(self._model.get_submodule(path), name)]
        constant = exported.constants[spec.target]
        if isinstance(constant, Tensor):
            return self._state.get(constant) or Constant(constant.detach())
        return constant

    def _visit(self, module: Any, given: Sequence[Any], regions: tuple[Region, ...]) -> Any:
        """Add a graph's operations, with those of its `with` statements in line."""
        known = dict(zip(module.graph.find_nodes(op="placeholder"), given, strict=True))
        for node in module.graph.nodes:
            args, kwargs = fx.map_arg((node.args, node.kwargs), known.__getitem__)
            if node.op == "output":
                return tuple(args[0]) if isinstance(args[0], tuple | list) else args[0]
            if node.op == "get_attr":
                known[node] = operator.attrgetter(node.target)(module)
            elif node.op == "call_function":
                known[node] = self._call(node, args, kwargs, regions)

    def _call(self, node: Any, args: Any, kwargs: Any, regions: tuple[Region, ...]) -> Any:
        target, fake = node.target, node.meta.get("val")
        if target.__name__ in _REGIONS:
            kind, count = _REGIONS[target.__name__]
            inner = (*regions, Region(kind, tuple(args[:count])))
            return self._visit(args[count], args[count + 1 :], inner)
        if target is operator.getitem and isinstance(args[0], tuple):
            return args[0][args[1]]
        if type(fake) in _NUMBERS and _formula(fake).free_symbols <= self._symbols:
            return Size(_formula(fake), _NUMBERS[type(fake)])
        if target is torch.ops.aten._assert_tensor_metadata.default:
            return None
        if target is torch.ops.aten._assert_scalar.default and isinstance(args[0], Size):
            self._conditions.append(args[0].formula)
            return None
        if target is torch.ops.decoupled.placeholder.default:
            if args[2] == BEGIN_CHECKPOINT:
                return self._checkpoints.append(Region("checkpoint"))
            if args[2] == END_CHECKPOINT:
                return self._checkpoints.pop()
            target, args = (bool, args[0]) if args[2] == TOSS else (self._calls[args[2]], args[:2])
        if isinstance(target, Call) and isinstance(method := target.callee, Method):
            module = self._model.get_submodule(method.module)
            own = (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False))
            kwargs = {name: self._state[tensor] for name, tensor in own}
        if target is torch.ops.aten.view.default:
            # The model may have made sure of the layout by a test that the trace does not hold.
            target = torch.ops.aten.reshape.default
        regions = (*self._checkpoints[:1], *regions)
        return self._add(target, args, kwargs, self._value(fake), regions, self._modules(node))

    def _add(
        self,
        target: Any,
        args: Any,
        kwargs: Any,
        result: Value,
        regions: tuple[Region, ...] = (),
        modules: tuple[str, ...] = (),
    ) -> Value:
        reads = _values((args, kwargs))
        writes, aliases = self._effects(target, args, kwargs)
        if isinstance(target, Call) and isinstance(target.callee, str):
            module = self._model.get_submodule(target.callee)
            state = tuple(self._state[t] for t in (*module.parameters(), *module.buffers()))
            reads, writes = reads + state, writes + state
        for value in aliases:
            self._join(value, result)
        operation = Operation(target, args, kwargs, result, reads, writes, regions, modules)
        self._operations.append(operation)
        if self._passes_gradients(operation):
            written = {self._root(value) for value in writes if not value.key}
            values = (op.result for op in self._operations) if written else ()
            changed = (value for value in values if self._root(value) in written)
            self._differentiable |= {v for v in (result, *changed) if v.is_floating}
        return result

    def _effects(self, target: Any, args: Any, kwargs: Any) -> tuple[tuple[Value, ...], ...]:
        """The values that an operation changes, and those whose memory its result may share."""
        if isinstance(target, Call):
            aliases = [args[0][k] for result in target.behaviour.results for k in result.aliases]
            return _values([args[0][k] for k in target.behaviour.writes]), _values(aliases)
        if target is operator.getitem:
            return (), _values(args[0]) if self._is_shared(args[0]) else ()
        if not hasattr(target, "_schema"):
            return (), ()
        declared = target._schema.arguments
        given = dict(zip((a.name for a in declared), args, strict=False)) | dict(kwargs)
        writes = [given.get(a.name) for a in declared if a.alias_info and a.alias_info.is_write]
        if given.get("training") or given.get("use_input_stats"):  # the schemas do not say so
            writes += [given.get("running_mean"), given.get("running_var")]
        return _values(writes), _values([given.get(a.name) for a in declared if a.alias_info])

    def _passes_gradients(self, operation: Operation) -> bool:
        modes = [region.arguments[0] for region in operation.regions if region.kind == "grad"]
        name = getattr(operation.target, "__name__", "").partition(".")[0]
        if modes[-1:] == [False] or name == "detach" or re.fullmatch("new_.*|.*_like", name):
            return False
        reads = operation.reads[:1] if name.endswith("_as") else operation.reads
        return not self._differentiable.isdisjoint(reads)

    def _value(self, fake: Any) -> Value:
        if not isinstance(fake, Tensor):
            return Value(is_tensor=False, is_floating=isinstance(fake, tuple | list))
        floating = fake.is_floating_point() or fake.is_complex()
        shape = _formula(fake.shape)
        value = Value("", True, floating, shape[:1] == self._batch, shape)
        if fake.layout is torch.strided:
            self._join(value, fake.untyped_storage()._cdata)
        return value

    def _copied(self, constant: Constant) -> Value:
        return self._add(torch.clone, (constant,), {}, Value(shape=_formula(constant.tensor.shape)))

    def _modules(self, node: fx.Node) -> tuple[str, ...]:
        names = []
        for path, _ in node.meta.get("nn_module_stack", {}).values():
            try:
                names.append(self._names[self._model.get_submodule(path.removeprefix("model."))])
            except (AttributeError, KeyError):  # the model itself, or a module made on the fly
                continue
        return tuple(names)

    def _guards(self, fakes: Sequence[Tensor], dimensions: Any) -> Guards:
        shapes, conditions = self._shapes, list(self._conditions)
        conditions += [shapes.replace(guard.expr) for guard in shapes.guards]
        for symbol in self._symbols:
            bounds = shapes.var_to_range[symbol]
            limits = ((sympy.Ge, bounds.lower), (sympy.Le, bounds.upper))
            conditions += [compare(symbol, n) for compare, n in limits if n.is_Integer]
        hints = {
            symbol: sympy.Integer(shapes.backed_var_to_val[symbol]) for symbol in self._symbols
        }
        traced = tuple(tuple(int(d.xreplace(hints)) for d in each) for each in dimensions)
        return Guards(dimensions, tuple(dict.fromkeys(conditions)), traced, hints)

    def _is_shared(self, value: Any) -> bool:
        return value in self._parents

    def _root(self, item: Any) -> Any:
        while (parent := self._parents.get(item, item)) != item:
            item = parent
        return item

    def _join(self, a: Any, b: Any) -> None:
        self._parents[self._root(b)] = self._root(a)


def _formula(number: Any) -> Any:
    if isinstance(number, tuple):
        return tuple(map(_formula, number))
    return number.node.expr if type(number) in _NUMBERS else sympy.Integer(number)


def _values(nest: Any) -> tuple[Value, ...]:
    found: list[Any] = []
    map_aggregate(nest, found.append)
    return tuple(dict.fromkeys(leaf for leaf in found if isinstance(leaf, Value)))
