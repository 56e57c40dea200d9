"""Micro-batches: at lag 0, the batches of one accumulated update go forward without waiting for
each other's gradients, as in GPipe. The weights do not change meanwhile, so the result is the same.
"""

from collections.abc import Sequence

from decoupled.blocks.block import Block
from decoupled.capture.python_state import has_same_state


class Overlap:
    """Decides whether a group puts off a batch's backward pass until the end of its update.

    It does not if the order of its passes might matter, which its first batch shows.
    """

    def __init__(self, batches: int, blocks: Sequence[Block]) -> None:
        """`batches` is the number that may be under way together."""
        self._batches, self._blocks = batches, blocks
        self._before: object = None
        self._is_safe: bool | None = None if batches > 1 else False
        self.is_deferring = False  # for the newest batch

    def begin(self, step: int, *, is_awaited: bool) -> None:
        """Before a forward pass. A batch `is_awaited` if the group before will send no other
        until this one's gradient is back."""
        if self._is_safe is None:
            self._before = [block.side_effects() for block in self._blocks]
        goes_on = (step + 1) % self._batches > 0
        self.is_deferring = bool(self._is_safe) and goes_on and not is_awaited

    def end(self) -> None:
        """After a backward pass."""
        if self._is_safe is None:
            after = [block.side_effects() for block in self._blocks]
            self._is_safe, self._before = has_same_state(self._before, after), None
        for block in self._blocks if self._batches > 1 else ():
            block.weights.gradients()  # so that they are summed batch by batch, as with no overlap
