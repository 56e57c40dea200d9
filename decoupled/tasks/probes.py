"""Finding out what a user's model does, by running copies of it."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from decoupled.batch import Nest
from decoupled.capture.copying import trial_copy
from decoupled.seeds import generator, seeded
from decoupled.splitting.outputs import flatten_output
from decoupled.tasks.batches import as_inputs

ROWS = 3  # of a batch that a model is tried on


def call(copy: nn.Module, seed: int, /, *args: Any, **kwargs: Any) -> Any:
    """The output of a copy of the model, whose random draws follow from `seed`."""
    may_compile = "torch._dynamo" in sys.modules  # importing it takes a second
    stance = torch.compiler.set_stance("force_eager") if may_compile else nullcontext()
    with stance, seeded(generator(seed, "probe")), torch.no_grad():
        return copy(*args, **kwargs)


def differ(one: Any, other: Any, rows: slice | None = None) -> bool:
    """Whether two outputs differ by more than rounding, perhaps only in some rows."""
    first, second = (flatten_output(output)[0] for output in (one, other))
    if [x.shape for x in first] != [x.shape for x in second]:
        return True
    pairs = list(zip(first, second, strict=True))
    if rows:
        pairs = [(a[rows], b[rows]) for a, b in pairs if a.shape[:1] == (ROWS,)]
    return not all(torch.allclose(a, b, 1e-5, 1e-6, equal_nan=True) for a, b in pairs)


def takes_by_name(model: nn.Module, key: str) -> bool:
    return key in inspect.signature(model.forward).parameters


def takes_unnamed(model: nn.Module, batch: Mapping[str, Any], key: str) -> bool:
    """Whether a `forward` that takes any keyword, and does not name the labels, depends on them.

    A wrapper's `**kwargs` may hand the labels on, drop them or fail on them; only a call can tell.
    """
    parameters = inspect.signature(model.forward).parameters
    if key in parameters or all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
        return False
    others = Nest.of(as_inputs({name: value for name, value in batch.items() if name != key}))
    whole = Nest.of({key: batch[key], **others.tree()})
    size = next((len(x) for x in others.tensors if x.ndim), 0)
    own = next((p.dtype for p in model.parameters() if p.is_floating_point()), None)

    # The model may insist on a full batch, or on floats of its own dtype.
    for rows, dtype in product((ROWS, size), (None, own)):

        def fit(x: Tensor, rows: int = rows, dtype: torch.dtype | None = dtype) -> Tensor:
            x = x[:rows] if x.shape[:1] == (size,) else x
            return x.to("cpu", dtype if x.is_floating_point() else None, copy=True)

        given, withheld = (_output_or_error(model, each.map(fit)) for each in (whole, others))
        if not isinstance(given, Exception):
            return isinstance(withheld, Exception) or differ(given, withheld)
        if not isinstance(withheld, Exception):  # an error that names the key is a refusal of it
            return repr(key) not in str(given)
    return False


def _output_or_error(model: nn.Module, inputs: Nest) -> Any:
    try:
        return call(trial_copy(model), 0, **inputs.tree())
    except Exception as error:
        return error.with_traceback(None)  # the traceback would keep the copy alive
