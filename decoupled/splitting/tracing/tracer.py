"""A model's programs: one for each mode and device, and more for shapes outside their range."""

import copy
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from traceback import walk_tb
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import _disable_current_modes

from decoupled.blocks.modes import precision, sparing_lone_samples
from decoupled.capture.copying import copy_model
from decoupled.errors import InputError
from decoupled.splitting.example import Caller
from decoupled.splitting.tracing.branches import Outcome, TangledError, trace_all_paths
from decoupled.splitting.tracing.cuts import Fixed, Flow, Piece
from decoupled.splitting.tracing.export import export_program
from decoupled.splitting.tracing.habits import generator_states
from decoupled.splitting.tracing.opaque import Behaviours, Method, leaving_out
from decoupled.splitting.tracing.program import Program, Shapes, Size, Value
from decoupled.splitting.tracing.source import definition, last_line
from decoupled.tensors import Named

WAY_OUT = (
    "Move that into a small submodule that takes and returns tensors, which then runs as plain "
    "Python; or pass the model as an nn.Sequential of its parts; or set runtime.groups = 1"
)


CPU = torch.device("cpu")


class TraceError(InputError):
    """One way to trace the model has failed. Another may yet work."""

    def __init__(self, message: str, modules: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.modules = modules  # those that were running, outermost first


@dataclass
class Variant:
    """A program's pieces, at given shapes."""

    program: Program
    pieces: list[Piece]
    symbols: dict[Any, Any]
    _sizes: dict[Size, Any] = field(default_factory=dict)

    def size(self, size: Size) -> Any:
        if size not in self._sizes:
            self._sizes[size] = size.kind(size.formula.xreplace(self.symbols))
        return self._sizes[size]

    def shape(self, formulas: Sequence[Any]) -> torch.Size:
        return torch.Size(self.size(Size(formula, int)) for formula in formulas)


class Tracer:
    """Holds no weights, only their shapes. All copies of a model's blocks share one."""

    def __init__(
        self,
        model: nn.Module,
        caller: Caller,
        dtypes: Sequence[torch.dtype],
        autocast: bool,
        opaque: dict[str, set[str]],
        methods: Sequence[Method],
        behaviours: dict[bool, Behaviours],
    ) -> None:
        """`opaque` names the modules to leave out, and the attributes that each one changes."""
        self._skeleton = copy_model(model, lambda tensor: tensor.to("meta"), isolated=True)
        self._caller, self._dtypes, self._autocast = caller, dtypes, autocast
        self.opaque, self._methods, self._behaviours = opaque, methods, behaviours
        self.cuts: list[str] = []  # the modules that start the second block and each later one
        self.owners: dict[str, int] = {}  # the block of each parameter, buffer and opaque module
        self.fixed: Fixed | None = None  # None if whatever is needed after a cut must cross it
        self.last_derived: tuple[object, dict[Value, Any]] | None = None  # the blocks' own note
        self._copies: dict[int, set[str]] = defaultdict(set)  # the fixed tensors of each block
        self._programs: dict[tuple[bool, str], list[tuple[Program, list[Piece]]]] = {}
        self._variants: dict[tuple[bool, Shapes, str], Variant] = {}

    @property
    def calls_only_modules(self) -> bool:
        """Whether no method or `autograd.Function` of the user's runs outside the trace."""
        return all(isinstance(c, str) for callees in self._behaviours.values() for c in callees)

    def keys_of(self, block: int) -> set[str]:
        return {key for key, owner in self.owners.items() if owner == block} | self._copies[block]

    def bound(self, method: Method, tensors: Named, training: bool) -> Any:
        """The method, on a stand-in for its module that has these tensors and no submodules."""
        module = copy.copy(self._skeleton.get_submodule(method.module))
        vars(module).update(tensors, _modules={}, training=module.training and training)
        return getattr(module, method.name)

    def trace(self, training: bool, shapes: Shapes, device: torch.device = CPU) -> Flow:
        try:
            with _disable_current_modes():
                return Flow(trace_all_paths(partial(self._trace_path, training, shapes, device)))
        except TangledError as error:
            raise TraceError(
                f"{type(self._skeleton).__name__} cannot be split, since {error}. {WAY_OUT}"
            ) from error

    def begin(self, flows: dict[bool, Flow]) -> None:
        """The first programs, by mode. They settle which fixed tensors each block holds."""
        for training, flow in flows.items():
            pieces = self._pieces(flow, self.fixed)
            self._programs[training, CPU.type] = [(flow.program, pieces)]
            for block, piece in enumerate(pieces):
                self._copies[block] |= {
                    key for key in piece.tensors_used() if key in (self.fixed or ())
                }

    def holds_for(self, training: bool, shapes: Shapes, device: torch.device = CPU) -> bool:
        programs = self._programs.get((training, device.type), ())
        return any(program.guards.bind(shapes) is not None for program, _ in programs)

    def variant(self, training: bool, shapes: Shapes, device: torch.device) -> Variant:
        """A GPU gets a trace of its own, since a trace holds the dtypes that autocast chose and
        the answers to the model's questions about its device."""
        device = device if device.type == "cuda" else CPU
        key = training, shapes, device.type
        if key not in self._variants:
            programs = self._programs.setdefault((training, device.type), [])
            if not self.holds_for(training, shapes, device):
                programs.append(self._another(training, shapes, device))
            for program, pieces in programs:
                if (symbols := program.guards.bind(shapes)) is not None:
                    self._variants.setdefault(key, Variant(program, pieces, symbols))
        return self._variants[key]

    def __deepcopy__(self, memo: object) -> "Tracer":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Operators cannot be pickled, so another process traces for itself."""
        return vars(self) | {"_programs": {}, "_variants": {}, "last_derived": None}

    def _another(
        self, training: bool, shapes: Shapes, device: torch.device
    ) -> tuple[Program, list[Piece]]:
        try:
            flow = self.trace(training, shapes, device)
            pieces = self._pieces(flow, self.fixed)
        except TraceError as error:
            if device == CPU:
                raise
            variant = self.variant(training, shapes, CPU)
            warnings.warn(
                "the GPU runs a trace that was made for the CPU, with the dtypes and the paths "
                f"that the model chose there, since tracing for the GPU failed: {error}",
                stacklevel=1,
            )
            return variant.program, variant.pieces
        if self.fixed:
            copied = {
                key for k, keys in self._copies.items() for key in keys if self.owners[key] != k
            }
            if changed := flow.changed_keys() & copied:
                raise TraceError(_other_path(flow, f"changes {min(changed)}"))
            used = [{key for key in piece.tensors_used() if key in self.fixed} for piece in pieces]
            if any(keys - self.keys_of(block) for block, keys in enumerate(used)):
                pieces = self._pieces(flow, Fixed())  # so they come from their owners
        return flow.program, pieces

    def _pieces(self, flow: Flow, fixed: Fixed | None) -> list[Piece]:
        positions = flow.positions(self.cuts)
        for name, position in zip(self.cuts, positions, strict=True):
            if obstacle := flow.obstacle(position):
                raise TraceError(_other_path(flow, f"cannot be cut before {name}: {obstacle}"))
        if key := flow.misplaced(positions, self.owners):
            raise TraceError(_other_path(flow, f"uses {key} in another block"))
        return flow.pieces(self.cuts, self.owners, fixed)

    def _trace_path(
        self, training: bool, shapes: Shapes, device: torch.device, outcome: Outcome
    ) -> Program:
        fakes = nullcontext() if device == CPU else FakeTensorMode(allow_non_fake_inputs=True)

        def blank(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
            """It takes no memory: on the CPU its pages are never touched, and else it is fake."""
            with fakes:
                return torch.empty(shape, dtype=dtype, device=device)

        def like(x: Tensor) -> Tensor:
            return torch.empty_like(x, device=CPU) if device == CPU else blank(x.shape, x.dtype)

        model = self._skeleton
        callees: list[str | Method] = [*self.opaque, *self._methods]
        try:
            model = copy_model(model, like, isolated=True)
            for part in (p for name in self.opaque for p in model.get_submodule(name).modules()):
                vars(part)["train"] = partial(nn.Module.train, part)  # its block runs its own
            if not training:
                model.eval()
            for name, attributes in self.opaque.items():
                _hide(model.get_submodule(name), attributes)
            inputs = tuple(map(blank, shapes, self._dtypes))
            with (
                leaving_out(model, callees, self._behaviours[training]) as calls,
                precision(device.type, self._autocast),
                sparing_lone_samples(model),
                torch.set_grad_enabled(training),
            ):
                varying = self._varying(shapes)
                before = generator_states()
                program = export_program(model, self._caller, inputs, varying, calls, outcome)
            if self._methods and generator_states() != before:
                raise TypeError("it draws from NumPy's or Python's generator in several places")
            return program
        except Exception as error:
            raise _explained(error, model, shapes) from error

    def _varying(self, shapes: Shapes) -> list[set[int]]:
        """The batch, a sequence's length, and whatever has been seen to vary. Symbols for an
        image's sides would make every trace slow."""
        earlier = [program.guards.shapes for each in self._programs.values() for program, _ in each]
        return [
            {
                d
                for d, size in enumerate(shape)
                if d < (2 if len(shape) < 4 else 1)
                or any(other[k][d : d + 1] != (size,) for other in earlier)
            }
            for k, shape in enumerate(shapes)
        ]


def _hide(module: nn.Module, attributes: set[str]) -> None:
    """Any use of them from outside the module then fails, instead of being baked in."""

    def refuse(*_: object) -> None:
        raise TypeError("it uses an attribute that another module changes")

    if hidden := attributes - module._buffers.keys() - {"training"}:
        fields = dict.fromkeys(hidden, property(refuse, refuse))
        module.__class__ = type(type(module).__name__, (type(module),), fields)


def _other_path(flow: Flow, complaint: str) -> str:
    shapes = [list(shape) for shape in flow.program.guards.shapes]
    return (
        f"in evaluation, or on inputs of shape {shapes}, the model takes another path, which "
        f"{complaint}. Pass it as an nn.Sequential of its parts, or set runtime.groups = 1"
    )


def _explained(error: Exception, model: nn.Module, shapes: Shapes) -> TraceError:
    frames = list(walk_tb(error.__traceback__))
    names = {id(part): name for name, part in model.named_modules() if name}
    running = [names[k] for frame, _ in frames if (k := id(frame.f_locals.get("self"))) in names]
    cause = f"{type(error).__name__}: " + (str(error).strip().splitlines() or [""])[0]
    if "DataDependent" in type(error).__name__:
        cause = "it depends on the values in a tensor"
    line = last_line(frames) or definition(model)
    return TraceError(
        f"{type(model).__name__} cannot be split, since torch.export cannot trace {line} on inputs "
        f"of shape {[list(shape) for shape in shapes]}: {cause}. {WAY_OUT}",
        list(dict.fromkeys(running)),
    )
