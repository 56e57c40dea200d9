"""What a group does with each part of a batch's gradient."""

from collections.abc import Sequence

from decoupled.blocks.block import Block
from decoupled.pipeline.messages import Reply
from decoupled.pipeline.stash import Stash
from decoupled.tensors import Gradients


class Rule:
    """The parts add up to one gradient, mixed at each block that has a predictor.

    Each part returns what it leaves at the group's input.
    """

    takes_loss = False  # whether the own part needs the targets

    def __init__(self, blocks: Sequence[Block], *, early: bool, fits: bool) -> None:
        self.blocks, self._early, self._fits = blocks, early, fits

    def wants(self, step: int, asked: Reply) -> Reply:
        """What must come back for a batch, given what the group before has asked of this one."""
        return Reply.TRUE

    def own_part(self, stash: Stash) -> Gradients:
        return stash.backward((), own=True) if self._early else ()

    def near_part(self, stash: Stash, synthetic: Gradients) -> Gradients:
        return stash.backward(synthetic, own=False)

    def late_part(self, stash: Stash, true: Gradients) -> Gradients:
        at_input = stash.backward(true, own=not self._early)
        stash.observe()
        if self._fits:
            stash.fit()
        return at_input

    def conclude(self) -> float:
        """Leave the step's gradient with the weights. Returns a factor on the learning rate."""
        return 1.0

    def statistics(self) -> dict[str, float]:
        return {}
