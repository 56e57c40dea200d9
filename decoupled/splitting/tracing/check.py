"""The last word on a split: its blocks must compute what the model computes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from decoupled.blocks.modes import evaluating
from decoupled.processes import return_freed_memory
from decoupled.seeds import generator, seeded
from decoupled.splitting.large import is_shared
from decoupled.tensors import Tensors

_TOLERANCE = {torch.float64: 1e-5, torch.float32: 1e-3}  # of a tensor's norm
_TOLERANCE |= {torch.complex128: 1e-5, torch.complex64: 1e-3}
_COARSE = 0.05
_COARSE_GRADIENT = 0.4  # in 16 bits, the order of sums alone makes 0.1 over thirty layers
_SAMPLES = 4096
_NUDGE = 0.02
Summary = dict[str, tuple[tuple[float, float], torch.dtype]]


@dataclass(frozen=True)
class Pass:
    """One forward pass of the comparison, and in training its backward pass."""

    words: str
    training: bool
    inputs: Tensors
    outcomes: tuple[bool, ...]  # of the branches on random numbers, over and over

    def outcome(self, toss: int) -> bool:
        return self.outcomes[toss % len(self.outcomes)]


def passes(example: Tensors, other_size: Tensors) -> list[Pass]:
    """Both modes, to and fro, so that state which one pass leaves behind shows in another."""
    other_layout = tuple(map(_in_another_layout, example))
    return [
        Pass("in training", True, example, (True,)),
        Pass("in evaluation", False, example, (True, False)),
        Pass("in training after an evaluation", True, other_size, (False,)),
        Pass("in training on inputs with other strides", True, other_layout, (False, True, True)),
        Pass("in evaluation on inputs with other strides", False, other_layout, (False, True)),
    ]


def summarise(
    model: nn.Module, parts: Sequence[nn.Module], run: Callable[[Pass], Tensors], each: Pass
) -> Summary:
    """A few numbers for each output, gradient and buffer. `run` calls the `parts` of the model."""
    summary: Summary = {}

    def note(name: str, tensor: Tensor) -> None:
        summary[f"{name} {each.words}"] = _moments(tensor), tensor.dtype

    def take_gradient(key: str, parameter: Tensor) -> None:
        """Gradients are dropped as they come, since together they are as large as the model."""
        if parameter.grad is not None:
            note(f"the gradient of {key}", parameter.grad)
            parameter.grad = None

    with ExitStack() as stack:
        stack.enter_context(seeded(generator(0, f"check {each.words}")))
        for key, parameter in model.named_parameters():
            if parameter.requires_grad:
                _nudge(parameter)
                hook = partial(take_gradient, key)
                stack.enter_context(parameter.register_post_accumulate_grad_hook(hook))
        for part in () if each.training else parts:
            stack.enter_context(evaluating(part))
        stack.enter_context(torch.set_grad_enabled(each.training))
        outputs = run(each)
        if each.training and (roots := [y for y in outputs if y.requires_grad]):
            torch.autograd.backward(roots, [_pattern(y).to(y.dtype) for y in roots])
    for name, tensor in (*((f"output {k}", y) for k, y in enumerate(outputs)), *_state(model)):
        note(name, tensor)
    return_freed_memory()  # the next pass may have other sizes, and could not reuse it
    return summary


def difference(found: Summary, expected: Summary, *, coarse: bool) -> str:
    """The first thing that differs. `coarse` allows for the rounding of 16-bit arithmetic."""
    # A gradient that should be zero is all rounding error, of the size of the others' errors.
    floor = max((m[0] for name, (m, _) in expected.items() if "gradient" in name), default=0)
    nothing = (0.0, 0.0), torch.float32
    for name in sorted(expected | found, key=lambda name: not name.startswith("output")):
        (a, _), (b, dtype) = found.get(name, nothing), expected.get(name, nothing)
        scale = b[0] + (floor / 100 if "gradient" in name else 0)
        tolerance = _TOLERANCE.get(dtype, _COARSE * dtype.is_floating_point)
        if coarse:
            tolerance = _COARSE_GRADIENT if "gradient" in name else _COARSE
        if max(abs(a[0] - b[0]), abs(a[1] - b[1])) > tolerance * scale:
            return name
    return ""


def _state(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """The tensors that a pass may have changed."""
    named = (*model.named_parameters(), *model.named_buffers())
    return ((key, tensor) for key, tensor in named if not is_shared(tensor))


def _nudge(parameter: Tensor) -> None:
    """As an optimiser would. An adapter that starts at zero would hide every mistake about it,
    and weights that stay the same would hide a cache of them."""
    values = parameter.data
    if not values.any():
        parameter.data = torch.empty_like(values).uniform_(0, 5 * _NUDGE)
    elif not is_shared(values):
        values.mul_(1 + _NUDGE)


def _in_another_layout(x: Tensor) -> Tensor:
    """Channels last, or a transposed matrix."""
    if x.ndim < 2 or x.layout is not torch.strided:
        return x
    outer = min(x.ndim - 2, 1)
    return x.movedim(outer, -1).contiguous().movedim(-1, outer)


def _moments(tensor: Tensor) -> tuple[float, float]:
    """Its norm, and a random projection of some of its elements."""
    values = tensor.detach().to_dense().resolve_conj()
    values = torch.view_as_real(values) if values.is_complex() else values
    flat = values.flatten().to(torch.promote_types(values.dtype, torch.float32))
    if not (norm := flat.norm()).isfinite():
        norm = (flat := flat.nan_to_num(0, 0, 0)).norm()
    some = flat[:: (len(flat) // _SAMPLES) | 1]
    return norm.item(), (some * _pattern(some)).sum().item()


def _pattern(like: Tensor) -> Tensor:
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(0))
