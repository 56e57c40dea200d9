"""A batch in flight in one group, and the passes that it makes through the group's blocks."""

from collections.abc import Sequence
from contextlib import ExitStack
from enum import IntEnum

from msgspec import Struct
from msgspec.structs import replace
from torch import Tensor

from decoupled.batch import Batch, Memory, Nest, Packing
from decoupled.blocks.block import Block, Tape
from decoupled.blocks.mixing import Feedback, Prediction
from decoupled.tensors import Gradients, Named, Tensors, dense, join


class Reply(IntEnum):
    """What a group asks of the next one for a batch."""

    NOTHING = 0
    NEAR = 1  # its synthetic gradient
    TRUE = 2  # that, if the rule is early, and later the true gradient


class Question(Struct, frozen=True):
    """A group's request for a second opinion: the true gradient at `batch.inputs`."""

    step: int  # of the batch that it is about, whose random draws it repeats
    group: int
    batch: Batch
    notes: Named = {}  # the asking rule's own, which stay in its group


class TapeState(Struct, frozen=True):
    """What a checkpoint holds of a `Tape`."""

    values: Named
    buffers: Named
    prediction: Prediction | None


class StashState(Struct, frozen=True):
    """The inputs and the weights as they were. A restore runs the forward pass again, which keeps
    checkpoints small and free of any kernel's or autograd's private data."""

    step: int
    tapes: list[TapeState]
    chunks: list[tuple[Tensors, Packing | None]]
    labels: Batch
    own_gradient: Gradients | None
    kept: Gradients
    asked: Reply = Reply.TRUE
    wanted: Reply = Reply.TRUE
    notes: Named = {}
    counted: float = 0.0
    questions: list[Question] = []
    is_forgotten: bool = False


_PLAIN_FIELDS = StashState.__struct_fields__[3:]  # which a stash holds as they are


class Stash:
    """One batch in one group, from its forward pass until its last gradient has been used.

    Attributes:
        step: The batch's number, which is the step at which it went forward.
        notes: Tensors that a rule keeps from one part for the next. Checkpoints hold them.
    """

    def __init__(
        self, blocks: Sequence[Block], step: int, *, training: bool = True, ahead: int = 0
    ) -> None:
        """`ahead` is the number of updates until its gradient is applied."""
        self.step, self.blocks, self.training = step, blocks, training
        self.tapes = [block.begin(step, training=training) for block in blocks]
        for block, tape in zip(blocks, self.tapes, strict=True) if ahead else ():
            tape.values = block.weights.predicted(ahead)
        self.ended = False  # its last chunk has gone through
        self.labels = Batch()  # its targets and mask, as far as they are known
        self.counted = 0.0  # the labels that its loss was the mean over, if they were counted
        self.own_gradient: Gradients | None = None  # at the outputs, of this group's loss or head
        self.kept: Gradients = ()  # what the near part left at the input
        self.asked = self.wanted = Reply.TRUE  # of this group, and by it
        self.notes: Named = {}
        self.questions: list[Question] = []  # that travel with it
        self.is_forgotten = False
        self.checks: dict[tuple[str, str], Tensor] = {}  # sums that are finite if all is well
        self._chunks: list[tuple[Tensors, Packing | None]] = []

    # For rules.

    @property
    def outputs(self) -> Tensors:
        """What the group sent on. An episode's time steps are joined along the samples."""
        return tuple(map(join, zip(*self.tapes[-1].outputs, strict=True)))

    def weights(self) -> Named:
        """The trained weights that the batch went forward on, named as in `Rule.weights`."""
        pairs = zip(self.blocks, self.tapes, strict=True)
        return {f"{b.name}/{name}": tape.values[name] for b, tape in pairs for name in b.trained()}

    def backward(self, gradients: Gradients, *, own: bool = False, learn: bool = True) -> Gradients:
        """Pull gradients back from the outputs to the inputs. With `learn`, the weights' gradients
        are added to the step's. With `own`, the blocks' predictions join in."""
        assert not self.is_forgotten, "a forgotten batch must be rerun before it is pulled back"
        if learn and gradients and gradients[0] is not None:
            total = gradients[0].sum()
            self.checks[self.blocks[-1].name, "gradient"] = _as_number(total, self.blocks[-1])
        for block, tape in zip(self.blocks[::-1], self.tapes[::-1], strict=True):
            gradients = tuple(None if g is None else dense(g) for g in gradients)
            gradients = block.backward(tape, gradients, own=own, learn=learn)
        return gradients if any(g is not None for g in gradients) else ()

    def forget(self) -> None:
        """Free the graph, the outputs and the old weights. The inputs stay, for `rerun`."""
        for number, (block, old) in enumerate(zip(self.blocks, self.tapes, strict=True)):
            # A module's Python state and its counters may decide what a forward pass does.
            kept = {k: v for k, v in old.buffers.items() if k not in block.buffers or v.numel() < 2}
            self.tapes[number] = Tape(self.step, {}, kept)
        self.is_forgotten = True

    def rerun(self) -> "Stash":
        """The batch once more, on today's weights and with the same random draws. It moves no
        running statistic or counter."""
        again = Stash.aside(self.blocks, self.step)
        for block, tape, old in zip(self.blocks, again.tapes, self.tapes, strict=True):
            tape.buffers = block.buffers | old.buffers
        for tensors, packing in self._chunks:
            again.forward(tensors, packing)
        again.labels, again.checks = self.labels, self.checks
        return again

    # For the trainer.

    @classmethod
    def aside(cls, blocks: Sequence[Block], step: int) -> "Stash":
        """For a pass that leaves the blocks' state as it is."""
        stash = cls(blocks, step)
        for tape in stash.tapes:
            tape.replayed = True
        return stash

    @property
    def packing(self) -> Packing | None:
        """How the rows of `outputs` make up sequences."""
        if len(self._chunks) == 1:
            return self._chunks[0][1]
        each = [packing or Packing((len(tensors[0]),)) for tensors, packing in self._chunks]
        rows = tuple(row for p in each for row in p.rows or [None] * len(p.sizes))
        return Packing(tuple(size for p in each for size in p.sizes), rows)

    def forward(self, tensors: Tensors, packing: Packing | None = None) -> Tensors:
        """One chunk."""
        tensors = tuple(map(dense, tensors))
        if self.training:
            self._chunks.append((tensors, packing))
        for block, tape in zip(self.blocks, self.tapes, strict=True):
            inputs, tensors = tensors, tuple(map(dense, block.forward(tape, tensors, packing)))
            if self.training:
                tape.inputs.append(inputs)
                tape.outputs.append(tensors)
        return tensors

    def memory(self) -> Memory:
        pairs = zip(self.blocks, self.tapes, strict=True)
        return {block.name: state for block, tape in pairs if (state := block.memory(tape))}

    def output(self) -> Batch:
        """The outputs, with their targets."""
        return replace(self.labels, inputs=Nest(self.outputs), packing=self.packing)

    def close(self) -> None:
        for block, tape in zip(self.blocks, self.tapes, strict=True):
            block.close(tape)
            # The largest value, since -inf is how a policy or a mask rules something out.
            if (output := tape.joined(tape.outputs)).numel():
                largest = output.sum() if output.is_complex() else output.amax()
                self.checks[block.name, "output"] = _as_number(largest, block)

    def gradients(self, gradients: Gradients, *, own: bool) -> tuple[Gradients, Named]:
        """As `backward`, but the weights' gradients are returned and not added."""
        with ExitStack() as stack:
            found = {b.name: stack.enter_context(b.weights.gathering()) for b in self.blocks}
            at_input = self.backward(gradients, own=own)
        return at_input, {f"{b}/{k}": g for b, named in found.items() for k, g in named.items()}

    def observe(self) -> None:
        """Each block's received gradient is complete: update the controllers."""
        for block, tape in zip(self.blocks, self.tapes, strict=True):
            if block.mixer and tape.prediction:
                block.mixer.observe(block.view(tape), tape.prediction, self._feedback())

    def fit(self) -> None:
        """Give the predictors their gradients."""
        for block, tape in zip(self.blocks, self.tapes, strict=True):
            if block.mixer and block.mixer.weights and tape.prediction:
                block.mixer.fit(block.view(tape), tape.prediction, self._feedback())

    def predict_again(self) -> None:
        for block, tape in zip(self.blocks, self.tapes, strict=True):
            if block.mixer and block.mixer.weights:
                tape.prediction = block.mixer.predict(block.view(tape), self.step)
            elif tape.prediction:
                tape.prediction.received = None

    def state(self) -> StashState:
        tapes = [TapeState(tape.values, tape.buffers, tape.prediction) for tape in self.tapes]
        plain = (getattr(self, name) for name in _PLAIN_FIELDS)
        return StashState(self.step, tapes, self._chunks, *plain)

    @classmethod
    def restore(cls, blocks: Sequence[Block], state: StashState) -> "Stash":
        stash = cls.aside(blocks, state.step)
        for tape, saved in zip(stash.tapes, state.tapes, strict=True):
            tape.values, tape.buffers = saved.values, saved.buffers
            tape.prediction = saved.prediction
        for tensors, packing in () if state.is_forgotten else state.chunks:
            stash.forward(tensors, packing)
        stash.ended, stash._chunks = True, state.chunks
        for name in _PLAIN_FIELDS:
            setattr(stash, name, getattr(state, name))
        return stash

    def _feedback(self) -> Feedback:
        labels = self.labels
        targets = labels.targets and labels.targets.tree()
        return Feedback(self.step, labels.mask, labels.count, targets)


def _as_number(value: Tensor, block: Block) -> Tensor:
    return (value.abs() if value.is_complex() else value).to(block.context.dtype)
