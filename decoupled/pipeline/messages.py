"""Everything that crosses a link."""

from msgspec import Struct
from torch import Tensor

from decoupled.batch import Batch, Memory, Nest
from decoupled.blocks.stash import Question, Reply
from decoupled.pipeline.gauges import Gauges
from decoupled.tensors import Gradients, Named, Tensors


class _Message(Struct, frozen=True, tag=True, eq=False):
    step: int


# Forward, along the chain: the coordinator, group 0, ..., the last group.


class Activation(_Message, frozen=True):
    """A batch to learn from, or a chunk of one. With no inputs it only says that it has ended."""

    batch: Batch
    last: bool
    reply: Reply = Reply.NOTHING
    questions: tuple[Question, ...] = ()
    is_awaited: bool = False  # as in `Overlap`
    repeats: tuple[tuple[int, int], ...] = ()  # the questions' tensors that `Repeats` has left out
    held: tuple[int, ...] = ()  # the batches whose tensors a later question may leave out


class Inference(_Message, frozen=True):
    """A forward-only request. `step` is its place among the batches, if it opens a stream.

    With no inputs it only opens one, or if it `copies`, it asks each group for its `Weights`.
    """

    batch: Batch
    first: bool
    copies: bool = False


class Norms(_Message, frozen=True):
    """Each block's squared gradient norm: gathered going up, and whole going down."""

    values: Tensor


# Back along the chain.


class Synthetic(_Message, frozen=True):
    """What the sender's own part left at its input."""

    gradients: Gradients


class TrueGradient(_Message, frozen=True):
    """The rest of the gradient, beyond `Synthetic`."""

    gradients: Gradients
    counted: float = 0.0  # as in `Stash`
    answers: tuple[Gradients, ...] = ()  # to the questions that came with the batch


class FirstSweep(_Message, frozen=True):
    """For "fit before": a backward pass that only gives the predictors their targets."""

    gradients: Gradients


class Mark(_Message, frozen=True):
    """At a checkpoint: every gradient sent before it is ahead of this on the link."""


# Between a copy of a tied table and the block that steps it, through any groups between them.


class AboutRows(_Message, frozen=True):
    """It is for `group`, and concerns the copy that `block` has of the table `name`."""

    group: int
    block: int
    name: str
    rows: Tensor | None


class RowGradient(AboutRows, frozen=True):
    """The copy's gradient in an update, which is zero but for these rows. None if it had none."""

    values: Tensor | None


class RowRequest(AboutRows, frozen=True):
    """For these rows, or for None the whole table, as they are after `step` steps."""


class Rows(AboutRows, frozen=True):
    """The answer to a `RowRequest`."""

    values: Tensor


# From the coordinator to each group.


class Targets(_Message, frozen=True):
    """Those of a batch that went forward without."""

    targets: Nest


class File(_Message, frozen=True):
    """A checkpoint's file for a group. From a group, it is the next piece of one."""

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


class Receipt(_Message, frozen=True):
    """The coordinator sends it back, which tells the group that its files so far are put away."""

    group: int


class Output(_Message, frozen=True):
    """The network's output for a chunk that has no targets."""

    tensors: Tensors


class Answer(_Message, frozen=True):
    """To `Inference`: the output or, if there were targets, the `Scores`."""

    tensors: Tensors
    memory: Memory = {}


class Weights(_Message, frozen=True):
    """For the acting copy: each of a group's blocks, as it is before batch `step`."""

    blocks: dict[str, Named]


class LossReport(_Message, frozen=True):
    names: tuple[str, ...]
    values: Tensor


class Report(_Message, frozen=True):
    group: int
    statistics: dict[str, dict[str, float]]  # by block
    due: tuple[int, int]  # the batches whose near and late parts are now applied
    staleness: int | None  # the age of the newest late part in this step
    gauges: Gauges | None = None  # from a GPU: more statistics, which it has not waited for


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
    | Inference
    | Norms
    | Synthetic
    | TrueGradient
    | FirstSweep
    | Mark
    | RowGradient
    | RowRequest
    | Rows
    | Targets
    | File
    | Begin
    | Save
    | Finish
    | Stop
    | Done
    | Receipt
    | Output
    | Answer
    | Weights
    | LossReport
    | Report
    | Usage
    | Failure
)
