"""A batch in flight in one group, and the passes that it makes through the group's blocks."""

import dataclasses
from collections.abc import Sequence

from torch import Tensor

from decoupled.mixing.mixer import Feedback, Prediction
from decoupled.models.block import Block
from decoupled.tensors import Gradients, State, Tensors, dense, sum_of


class Stash:
    def __init__(self, blocks: Sequence[Block], step: int, *, training: bool = True) -> None:
        self.step, self.blocks = step, blocks
        self.passes = [block.begin(step, training=training) for block in blocks]
        self.ended = False  # its last tick has gone through
        self.valid: Tensor | None = None
        self.valid_count = 0
        self.kept: Gradients = ()  # what the neighbour's part left at the input
        self.checks: dict[tuple[str, str], Tensor] = {}  # sums that are finite if all is well
        self._survivors: list[Tensor | None] = []

    def forward(self, tensors: Tensors, survivors: Tensor | None = None) -> Tensors:
        self._survivors.append(survivors)
        tensors = tuple(map(dense, tensors))
        for block, run in zip(self.blocks, self.passes, strict=True):
            run.inputs.append(tensors)
            tensors = tuple(map(dense, block.forward(run, tensors, survivors)))
            run.outputs.append(tensors)
        return tensors

    def close(self) -> None:
        for block, run in zip(self.blocks, self.passes, strict=True):
            block.close(run)
            self.checks[block.name, "output"] = sum_of([tick[0] for tick in run.outputs])

    def backward(self, gradients: Gradients, *, own: bool, learn: bool = True) -> Gradients:
        """Pull one part back through the group, with the blocks' own synthetic sources if `own`."""
        if learn and gradients and gradients[0] is not None:
            self.checks[self.blocks[-1].name, "gradient"] = gradients[0].sum()
        for block, run in zip(self.blocks[::-1], self.passes[::-1], strict=True):
            gradients = tuple(None if g is None else dense(g) for g in gradients)
            gradients = block.backward(run, gradients, own=own, learn=learn)
        return gradients if any(g is not None for g in gradients) else ()

    def observe(self, action: Tensor | None, reward: Tensor | None) -> None:
        """Each block's received gradient is complete: update the controllers."""
        feedback = Feedback(self.step, self.valid, self.valid_count, action, reward)
        for block, run in zip(self.blocks, self.passes, strict=True):
            if block.mixer and run.guess:
                block.mixer.observe(block.view(run), run.guess, feedback)

    def fit(self) -> None:
        """Give the predictors their gradients."""
        feedback = Feedback(self.step, self.valid, self.valid_count)
        for block, run in zip(self.blocks, self.passes, strict=True):
            if block.mixer and block.mixer.weights and run.guess:
                block.mixer.fit(block.view(run), run.guess, feedback)

    def predict_again(self) -> None:
        for block, run in zip(self.blocks, self.passes, strict=True):
            if block.mixer and block.mixer.weights:
                run.guess = block.mixer.guess(block.view(run), self.step)
            elif run.guess:
                run.guess.received = None

    def state(self) -> State:
        """The inputs and the weights as they were. `restore` runs the forward pass again, which
        keeps checkpoints small and free of any kernel's or autograd's private data."""
        passes = [
            {"values": run.values, "buffers": run.buffers, "guess": run.guess and vars(run.guess)}
            for run in self.passes
        ]
        ticks = list(zip(self.passes[0].inputs, self._survivors, strict=True))
        rest = {"valid": self.valid, "valid_count": self.valid_count, "kept": self.kept}
        return {"step": self.step, "passes": passes, "ticks": ticks, **rest}

    @classmethod
    def restore(cls, blocks: Sequence[Block], state: State) -> "Stash":
        stash = cls(blocks, state["step"])
        stash.passes = [
            dataclasses.replace(
                run, **{**saved, "guess": saved["guess"] and Prediction(**saved["guess"])}
            )
            for run, saved in zip(stash.passes, state["passes"], strict=True)
        ]
        for tensors, survivors in state["ticks"]:
            stash.forward(tensors, survivors)
        stash.ended, stash.kept = True, state["kept"]
        stash.valid, stash.valid_count = state["valid"], state["valid_count"]
        return stash
