"""A model's programs: one for each mode, and more if a batch's shapes leave a program's range."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from traceback import walk_tb
from typing import Any

import torch
from torch import nn

from decoupled.blocks.modes import precision, sparing_lone_samples
from decoupled.capture.copying import copy_model
from decoupled.errors import InputError
from decoupled.splitting.example import Caller
from decoupled.splitting.tracing.branches import Outcome, TangledError, trace_all_paths
from decoupled.splitting.tracing.cuts import Flow, Piece
from decoupled.splitting.tracing.export import export_program
from decoupled.splitting.tracing.opaque import Behaviours, leaving_out
from decoupled.splitting.tracing.program import Program, Shapes, Size
from decoupled.splitting.tracing.source import definition, last_line

WAY_OUT = (
    "Move that into a small submodule that takes and returns tensors, which then runs as plain "
    "Python; or pass the model as an nn.Sequential of its parts; or set runtime.groups = 1"
)


class TraceError(InputError):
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


class Tracer:
    """Holds no weights, only their shapes. All copies of a model's blocks share one."""

    def __init__(
        self,
        model: nn.Module,
        caller: Caller,
        dtypes: Sequence[torch.dtype],
        autocast: bool,
        opaque: dict[str, set[str]],
        behaviours: dict[bool, Behaviours],
    ) -> None:
        """`opaque` names the modules to leave out, and the attributes that each one changes."""
        self._skeleton = copy_model(model, lambda tensor: tensor.to("meta"), isolated=True)
        self._caller, self._dtypes, self._autocast = caller, dtypes, autocast
        self._opaque, self._behaviours = opaque, behaviours
        self.cuts: list[str] = []  # the modules that start the second block and each later one
        self.owners: dict[str, int] = {}  # the block of each parameter, buffer and opaque module
        self._programs: dict[bool, list[tuple[Program, list[Piece]]]] = {True: [], False: []}
        self._variants: dict[tuple[bool, Shapes], Variant] = {}

    def trace(self, training: bool, shapes: Shapes) -> Flow:
        try:
            return Flow(trace_all_paths(partial(self._trace_path, training, shapes)))
        except TangledError as error:
            raise TraceError(
                f"{type(self._skeleton).__name__} cannot be split, since {error}. {WAY_OUT}"
            ) from error

    def _trace_path(self, training: bool, shapes: Shapes, outcome: Outcome) -> Program:
        model = copy_model(self._skeleton, partial(torch.empty_like, device="cpu"), isolated=True)
        if not training:
            model.eval()
        for name, attributes in self._opaque.items():
            _hide(model.get_submodule(name), attributes)
        inputs = tuple(torch.empty(s, dtype=d) for s, d in zip(shapes, self._dtypes, strict=True))
        try:
            with (
                leaving_out(model, list(self._opaque), self._behaviours[training]) as calls,
                precision("cpu", self._autocast),
                sparing_lone_samples(model),
                torch.set_grad_enabled(training),
            ):
                varying = self._varying(shapes)
                return export_program(model, self._caller, inputs, varying, calls, outcome)
        except Exception as error:
            raise _explained(error, model, shapes) from error

    def add(self, training: bool, flow: Flow) -> None:
        positions = flow.positions(self.cuts)
        for name, position in zip(self.cuts, positions, strict=True):
            if obstacle := flow.obstacle(position):
                raise TraceError(_other_path(flow, f"cannot be cut before {name}: {obstacle}"))
        if key := flow.misplaced(positions, self.owners):
            raise TraceError(_other_path(flow, f"uses {key} in another block"))
        self._programs[training].append((flow.program, flow.pieces(self.cuts, self.owners)))

    def variant(self, training: bool, shapes: Shapes) -> Variant:
        if (training, shapes) not in self._variants:
            if not any(p.guards.bind(shapes) is not None for p, _ in self._programs[training]):
                self.add(training, self.trace(training, shapes))
            for program, pieces in self._programs[training]:
                if (symbols := program.guards.bind(shapes)) is not None:
                    self._variants.setdefault((training, shapes), Variant(program, pieces, symbols))
        return self._variants[training, shapes]

    def __deepcopy__(self, memo: object) -> "Tracer":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Operators cannot be pickled, so another process traces for itself."""
        return vars(self) | {"_programs": {True: [], False: []}, "_variants": {}}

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
