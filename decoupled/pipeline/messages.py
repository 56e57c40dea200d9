"""Everything that crosses a link."""

from msgspec import Struct
from torch import Tensor

from decoupled.tensors import Gradients, Tensors

COORDINATOR = -1  # the groups are 0, 1, ...


def name_of(node: int) -> str:
    return "coordinator" if node == COORDINATOR else f"group{node}"


class _Message(Struct, frozen=True, tag=True, eq=False):
    step: int


# Along the chain: coordinator, group 0, ..., the last group, coordinator.


class Activation(_Message, frozen=True):
    """One tick of a batch: contexts, a group's output or the logits. With no tensors it only
    says that the batch has ended."""

    tensors: Tensors
    last: bool
    survivors: Tensor | None = None
    valid: Tensor | None = None
    valid_count: int = 0


class Evaluation(_Message, frozen=True):
    tensors: Tensors


class Norms(_Message, frozen=True):
    """Each block's squared gradient norm: gathered going up, and whole going down."""

    values: Tensor


# Back along the chain.


class Synthetic(_Message, frozen=True):
    gradients: Gradients


class TrueGradient(_Message, frozen=True):
    """The late part. From the coordinator it is the feedback: the loss gradient and its causes."""

    gradients: Gradients
    action: Tensor | None = None
    reward: Tensor | None = None


class Rehearsal(_Message, frozen=True):
    """The first sweep of "fit before", which only gives the predictors their targets."""

    gradients: Gradients


class Mark(_Message, frozen=True):
    """At a checkpoint: every gradient sent before it is ahead of this on the link."""


# From the coordinator to each group.


class File(_Message, frozen=True):
    """A piece of a checkpoint, in either direction."""

    name: str
    data: Tensor


class Begin(_Message, frozen=True):
    record: tuple[tuple[int, int], ...] = ()  # the order to replay, from this step on


class Save(_Message, frozen=True):
    pass


class Finish(_Message, frozen=True):
    """No more batches: apply what is in flight, and send the weights."""


class Stop(_Message, frozen=True):
    pass


# From each group to the coordinator.


class Done(_Message, frozen=True):
    """The answer to `Begin`, `Save` and `Finish`, after any files."""


class Report(_Message, frozen=True):
    group: int
    gauges: dict[str, dict[str, float]]  # by block
    due: tuple[int, int]  # the batches whose neighbour's and late parts are now applied
    lag: int | None  # the age of the newest late part in this step


class Usage(_Message, frozen=True):
    group: int
    usage: dict[str, float]
    spans: list[tuple[str, int, float, float]]


class Failure(_Message, frozen=True):
    """Why the sender is about to exit, for a peer on another machine."""

    cause: str
    fatal: bool


Message = (
    Activation
    | Evaluation
    | Norms
    | Synthetic
    | TrueGradient
    | Rehearsal
    | Mark
    | File
    | Begin
    | Save
    | Finish
    | Stop
    | Done
    | Report
    | Usage
    | Failure
)
