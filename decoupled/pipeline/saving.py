"""What a group saves. Every part of it follows one protocol, and has a file of its own."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, get_type_hints

import torch
from msgspec import Struct, convert
from msgspec.structs import replace
from torch import Tensor

from decoupled.blocks.block import Block, BlockState
from decoupled.blocks.modules import ModuleBlock
from decoupled.blocks.stash import Question, Stash, StashState
from decoupled.pipeline import messages as m
from decoupled.pipeline.node import Node, Waiting
from decoupled.pipeline.schedule import Due
from decoupled.pipeline.serialisation import state_pieces, unpack_state
from decoupled.pipeline.topology import COORDINATOR
from decoupled.rules.rule import Rule
from decoupled.tensors import Named, State

LOSS_FILE = "loss"
_PIECE = 2 << 20  # bytes
_WINDOW = 4  # times that many may be on their way from a group, and so in the coordinator's memory


class Saved(Protocol):
    """Anything that a checkpoint holds. The annotation of `restore` says how its file is read."""

    def state(self) -> object: ...

    def restore(self, state: Any) -> None: ...


def restore(parts: Mapping[str, Saved], files: dict[str, Tensor], device: torch.device) -> None:
    """Each part that has a file, in order. The files are taken out, to free them one by one."""
    for name, part in parts.items():
        if name in files:
            part.restore(
                unpack_state(files.pop(name), get_type_hints(part.restore)["state"], device)
            )


def send_files(node: Node, group: int, step: int, states: Mapping[str, object]) -> Waiting[None]:
    """Send the coordinator a file for each state, no faster than it can put them away. The states
    must not change until it has had them all."""
    unreceipted = awaited = 0
    for name, state in states.items():
        with node.profiler.span("checkpoint", node.step):
            runs = state_pieces(state, name, step) if state else []
        for piece in (piece for run in runs for piece in _cut(run)):
            if awaited == _WINDOW:
                yield from node.expect(m.Receipt)
                awaited -= 1
            node.send(COORDINATOR, m.File(step, name, piece))
            if (unreceipted := unreceipted + len(piece)) >= _PIECE:
                node.send(COORDINATOR, m.Receipt(step, group))
                unreceipted, awaited = 0, awaited + 1
    for _ in range(awaited):
        yield from node.expect(m.Receipt)
    node.send(COORDINATOR, m.Done(step))


class SavedRule:
    """A rule's `state`, and its local head."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule

    def state(self) -> State:
        rule = self._rule
        return rule.state | ({"$head": rule.head.state()} if rule.head else {})

    def restore(self, state: State) -> None:
        if self._rule.head:
            self._rule.head.restore(convert(state.pop("$head"), list[BlockState]))
        self._rule.state = _with_lists(state)


class FlightState(Struct, frozen=True):
    """What a checkpoint holds of an `InFlight`."""

    applied: Due
    stashes: list[StashState]
    synthetic: list[m.Synthetic]
    true: list[m.TrueGradient]
    questions: list[Question] = []
    labels: list[float] = []
    rows: list[m.Rows] = []  # of tied tables


class InFlight:
    """What a group has begun and not finished."""

    def __init__(
        self, blocks: Sequence[Block], inbox: Mapping[type, deque[Any]], questions: list[Question]
    ) -> None:
        self._blocks, self._inbox, self._questions = blocks, inbox, questions
        self.applied = Due(0, 0, 0)
        self.stashes: dict[int, Stash] = {}
        self.labels: list[float] = []  # counted in each batch of the update that is accumulating

    def between(self, start: int, stop: int) -> list[Stash]:
        return [self.stashes[step] for step in range(start, stop) if step in self.stashes]

    def state(self) -> FlightState:
        stashes = [self._with_tapes(stash.state(), _to_save) for stash in self.stashes.values()]
        waiting = list(self._inbox[m.Synthetic]), list(self._inbox[m.TrueGradient])
        rows = sorted(self._inbox[m.Rows], key=lambda each: (each.step, each.block, each.name))
        return FlightState(self.applied, stashes, *waiting, self._questions, self.labels, rows)

    def restore(self, state: FlightState) -> None:
        self.applied, self.labels = state.applied, state.labels
        for saved in state.stashes:
            whole = saved if saved.is_forgotten else self._with_tapes(saved, _to_run)
            self.stashes[saved.step] = Stash.restore(self._blocks, whole)
        self._questions += state.questions
        # Gradients from this run's neighbours can only come later.
        self._inbox[m.Synthetic].extend(state.synthetic)
        self._inbox[m.TrueGradient].extend(state.true)
        self._inbox[m.Rows].extend(state.rows)

    def _with_tapes(
        self, stash: StashState, convert: Callable[[ModuleBlock, Named], Named]
    ) -> StashState:
        tapes = [
            replace(tape, values=convert(block, tape.values))
            if isinstance(block, ModuleBlock)
            else tape
            for block, tape in zip(self._blocks, stash.tapes, strict=True)
        ]
        return replace(stash, tapes=tapes)


def _cut(data: Tensor) -> Iterator[Tensor]:
    """By way of NumPy, since a link would copy a tensor that begins inside its storage."""
    return (torch.from_numpy(piece.numpy()) for piece in data.split(_PIECE))


def _to_save(block: ModuleBlock, values: Named) -> Named:
    return block.frozen.without(values)


def _to_run(block: ModuleBlock, saved: Named) -> Named:
    """With the frozen weights that `_to_save` left out. Format 1 may have other names."""
    own = block.weights.values
    return own | saved if saved.keys() <= own.keys() else saved


def _with_lists(tree: Any) -> Any:
    """A file gives every sequence back as a tuple, which a rule could not add to."""
    if isinstance(tree, dict):
        return {key: _with_lists(value) for key, value in tree.items()}
    return [_with_lists(value) for value in tree] if isinstance(tree, tuple | list) else tree
