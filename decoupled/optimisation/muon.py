"""Muon for any block: orthogonalised momentum for matrices, and AdamW for the rest."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from decoupled.tensors import Named

# Gives a flat tensor's elements, in order, as stacks [matrices, rows, columns].
Matrices = Callable[[Tensor], list[Tensor]]
_DEFAULTS: dict[str, Any] = {"adjust_lr_fn": "match_rms_adamw"}  # so that one rate suits both


def muon(
    parameters: Named,
    embeddings: Collection[str],
    as_matrices: Matrices | None,
    lr: float,
    in_bfloat16: bool,
    **options: Any,
) -> list[Optimizer]:
    """`options` are those of `torch.optim.Muon`, and AdamW's `betas`. With `in_bfloat16`, plain
    matrices go to PyTorch's own class, whose bfloat16 products are slow on most CPUs."""
    betas = options.pop("betas", (0.9, 0.999))
    hidden = [p for name, p in parameters.items() if name not in embeddings and _is_matrix(p)]
    matrices = [p for p in hidden if p.ndim == 2 and in_bfloat16]
    stacks = (
        list(parameters.values()) if as_matrices else [p for p in hidden if p not in {*matrices}]
    )
    rest = [p for p in parameters.values() if p not in {*hidden, *stacks}]
    plain = torch.optim.Muon([{"params": matrices}], lr, **_DEFAULTS | options)
    split = as_matrices or (lambda kernel: [kernel.flatten(1)[None]])
    decay = plain.defaults["weight_decay"]
    return [
        plain,
        StackedMuon(stacks, plain.defaults, split),
        torch.optim.AdamW([{"params": rest}], lr, betas, weight_decay=decay),
    ]


class StackedMuon(Optimizer):
    """`torch.optim.Muon` takes only 2-d tensors. This takes a convolution's kernel as one matrix,
    and a SparseNet layer as a matrix for each neuron."""

    def __init__(self, parameters: list[Tensor], defaults: dict[str, Any], split: Matrices) -> None:
        super().__init__([{"params": parameters}], dict(defaults))
        self._split = split

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for p in group["params"]:
            if p.grad is not None:
                mean = self.state[p].setdefault("momentum_buffer", torch.zeros_like(p))
                mean.lerp_(p.grad, 1 - group["momentum"])
                ahead = p.grad.lerp(mean, group["momentum"]) if group["nesterov"] else mean
                pieces = [_update(stack, group).flatten() for stack in self._split(ahead)]
                p.mul_(1 - group["lr"] * group["weight_decay"])
                p.sub_(torch.cat(pieces).view(p.shape), alpha=group["lr"])


def _update(stack: Tensor, group: dict[str, Any]) -> Tensor:
    """Newton-Schulz, X ← (a + b A + c A²) X with A = X Xᵀ, takes singular values towards 1."""
    (a, b, c), (rows, columns) = group["ns_coefficients"], stack.shape[1:]
    x = stack.mT if rows > columns else stack
    x = x / torch.linalg.matrix_norm(x, keepdim=True).clamp(min=group["eps"])
    for _ in range(group["ns_steps"]):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), x, beta=a)
    gains = {"match_rms_adamw": 0.04 * max(rows, columns), "spectral_unclamped": rows / columns}
    gain = gains.get(group["adjust_lr_fn"], max(1, rows / columns)) ** 0.5
    return gain * (x.mT if rows > columns else x)


def _is_matrix(parameter: Tensor) -> bool:
    """A single row or column, such as a table of positions [1, time, width], is not."""
    return parameter.ndim > 1 and 1 < len(parameter) < parameter.numel()
