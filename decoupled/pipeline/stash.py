"""A batch in flight in one group, and the passes that it makes through the group's blocks."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace
from torch import Tensor

from decoupled.batch import Batch, Nest, Packing
from decoupled.blocks.block import Block
from decoupled.mixing.mixer import Feedback, Prediction
from decoupled.pipeline.messages import Reply
from decoupled.tensors import Gradients, Named, Tensors, dense, join


class TapeState(Struct, frozen=True):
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
    seed: Gradients | None
    kept: Gradients
    asked: Reply = Reply.TRUE
    wanted: Reply = Reply.TRUE
    notes: Named = {}


class Stash:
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
        self.seed: Gradients | None = None  # the gradient of this group's loss, at its output
        self.kept: Gradients = ()  # what the near part left at the input
        self.asked = self.wanted = Reply.TRUE  # of this group, and by it
        self.notes: Named = {}  # what the rule keeps from one part for the next
        self.checks: dict[tuple[str, str], Tensor] = {}  # sums that are finite if all is well
        self._packings: list[Packing | None] = []

    def forward(self, tensors: Tensors, packing: Packing | None = None) -> Tensors:
        """One chunk."""
        self._packings.append(packing)
        tensors = tuple(map(dense, tensors))
        for block, tape in zip(self.blocks, self.tapes, strict=True):
            inputs, tensors = tensors, tuple(map(dense, block.forward(tape, tensors, packing)))
            if self.training:
                tape.inputs.append(inputs)
                tape.outputs.append(tensors)
        return tensors

    def output(self) -> Batch:
        """All chunks' outputs, joined along the samples, with their targets."""
        joined = tuple(map(join, zip(*self.tapes[-1].outputs, strict=True)))
        return replace(self.labels, inputs=Nest(joined))

    def close(self) -> None:
        for block, tape in zip(self.blocks, self.tapes, strict=True):
            block.close(tape)
            # The largest value, since -inf is how a policy or a mask rules something out.
            if (output := tape.joined(tape.outputs)).numel():
                self.checks[block.name, "output"] = output.amax().to(block.context.dtype)

    def backward(self, gradients: Gradients, *, own: bool, learn: bool = True) -> Gradients:
        """Pull one part back through the group, with the blocks' own synthetic sources if `own`."""
        if learn and gradients and gradients[0] is not None:
            self.checks[self.blocks[-1].name, "gradient"] = gradients[0].sum()
        for block, tape in zip(self.blocks[::-1], self.tapes[::-1], strict=True):
            gradients = tuple(None if g is None else dense(g) for g in gradients)
            gradients = block.backward(tape, gradients, own=own, learn=learn)
        return gradients if any(g is not None for g in gradients) else ()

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
        chunks = list(zip(self.tapes[0].inputs, self._packings, strict=True))
        return StashState(
            self.step,
            tapes,
            chunks,
            self.labels,
            self.seed,
            self.kept,
            self.asked,
            self.wanted,
            self.notes,
        )

    @classmethod
    def restore(cls, blocks: Sequence[Block], state: StashState) -> "Stash":
        stash = cls(blocks, state.step)
        for tape, saved in zip(stash.tapes, state.tapes, strict=True):
            tape.values, tape.buffers = saved.values, saved.buffers
            tape.prediction, tape.replayed = saved.prediction, True
        for tensors, packing in state.chunks:
            stash.forward(tensors, packing)
        stash.ended, stash.labels = True, state.labels
        stash.seed, stash.kept = state.seed, state.kept
        stash.asked, stash.wanted, stash.notes = state.asked, state.wanted, state.notes
        return stash

    def _feedback(self) -> Feedback:
        labels = self.labels
        targets = labels.targets and labels.targets.tree()
        return Feedback(self.step, labels.mask, labels.count, targets)
