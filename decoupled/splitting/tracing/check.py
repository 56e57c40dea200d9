"""The last word on a split: its blocks must compute what the model computes."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from decoupled.seeds import generator, seeded
from decoupled.tensors import Tensors

_PASSES = 2  # state that the first pass leaves behind shows in the second
_TOLERANCE = {torch.float64: 1e-5, torch.float32: 1e-3}  # of a tensor's size; else 16 bits
_SAMPLES = 4096
Summary = dict[str, tuple[Tensor, torch.dtype]]


def summarise(model: nn.Module, run: Callable[[], Tensors]) -> Summary:
    """A few numbers for each output, gradient and tensor of the model, over two passes."""
    summary: Summary = {}
    for number in range(_PASSES):
        with seeded(generator(0, "check", number)), torch.enable_grad():
            outputs = run()
            if roots := [y for y in outputs if y.requires_grad]:
                torch.autograd.backward(roots, [_pattern(y).to(y.dtype) for y in roots])
        named = [(f"output {k}", y) for k, y in enumerate(outputs)]
        for name, tensor in (*named, *_tensors(model)):
            summary[f"{name}, in pass {number + 1},"] = _moments(tensor), tensor.dtype
        model.zero_grad()
    return summary


def difference(found: Summary, expected: Summary, *, coarse: bool) -> str:
    """The first thing that differs. `coarse` allows for the rounding of 16-bit arithmetic."""
    # A gradient that should be zero is all rounding error, of the size of the others' errors.
    floor = max((m[0] for name, (m, _) in expected.items() if "gradient" in name), default=0)
    nothing = torch.zeros(2, dtype=torch.float64), torch.float32
    for name in expected | found:
        (a, _), (b, dtype) = found.get(name, nothing), expected.get(name, nothing)
        scale = b[0] + (floor / 100 if "gradient" in name else 0)
        tolerance = 0.05 if coarse else _TOLERANCE.get(dtype, 0.05 * dtype.is_floating_point)
        if (a - b).abs().max() > tolerance * scale:
            return name
    return ""


def _tensors(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    for key, parameter in model.named_parameters():
        yield key, parameter
        if parameter.grad is not None:
            yield f"the gradient of {key}", parameter.grad
    yield from model.named_buffers()


def _moments(tensor: Tensor) -> Tensor:
    """Its norm, and a random projection of some of its elements."""
    values = tensor.detach().to_dense()
    values = torch.view_as_real(values) if values.is_complex() else values
    flat = values.flatten().to(torch.promote_types(values.dtype, torch.float32)).nan_to_num(0, 0, 0)
    some = flat[:: (len(flat) // _SAMPLES) | 1]
    return torch.stack([flat.norm(), (some * _pattern(some)).sum()]).double()


def _pattern(like: Tensor) -> Tensor:
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(0))
