"""A trial: all that a kernel does, on made-up numbers of a model's sizes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from decoupled.sparsenet.kernels.interface import AdamStep, Kernel, Signal, TimeStep
from decoupled.sparsenet.kernels.routines import Products, Routines
from decoupled.sparsenet.kernels.wiring import Wiring

_MOST_NEURONS, _MOST_SAMPLES = 512, 256  # so that the trial fits wherever the run does
_ACTIONS = 3


@dataclass(frozen=True)
class Sizes:
    """As in the settings `model.*` and `task.batch`. A feed-forward network has no embedding."""

    width: int
    neuron_dim: int
    slots: int
    parents: int
    batch: int
    embedding: int = 0
    input_neurons: int = 0


class Trial:
    """Its numbers do not depend on the device or the dtype."""

    def __init__(self, sizes: Sizes, device: torch.device, dtype: torch.dtype) -> None:
        self._draws = torch.Generator().manual_seed(0)
        self._sizes, self._device, self._dtype = sizes, device, dtype
        width, n = min(sizes.width, _MOST_NEURONS), min(sizes.batch, _MOST_SAMPLES)
        wiring = self._wiring = self._wire(sizes, width)
        self._weights = self._normal(wiring.size(predictor=False)) * wiring.scale
        self._predictor = self._normal(wiring.size(predictor=True)) * wiring.scale
        # A recurrent layer gets three time steps. Its first episode begins anew at the second,
        # and half of the episodes end before the last.
        self._steps = [TimeStep(n, None)]
        if not wiring.residual:
            half = torch.arange(0, n, 2, device=device)
            anew = torch.tensor([-1, *range(1, n)], device=device)
            self._steps += [TimeStep(n, anew), TimeStep(len(half), half)]
        samples = sum(step.samples for step in self._steps)
        self._input = self._normal(sizes.embedding or wiring.sources, samples)
        self._gradient = self._normal(width, wiring.q, samples)
        self._lam = self._normal(width).sigmoid()
        self._children = self._normal(width, width).softmax(1)

    def results(self, kernel: Kernel) -> dict[str, Tensor]:
        found = self.layer(kernel)
        for name, tensors in self.routines(kernel.routines).items():
            found |= {f"{name}[{k}]": tensor for k, tensor in enumerate(tensors)}
        return found

    def layer(self, kernel: Kernel) -> dict[str, Tensor]:
        wiring, weights, g = self._wiring, self._weights, self._gradient.clone()
        if wiring.residual:
            output, trace = kernel.forward(wiring, weights, self._input)
            traces, mixed = [trace], g
            p = kernel.predict(wiring, self._predictor, traces)
            below = kernel.backward(wiring, weights, trace, g)
        else:
            output, traces = kernel.forward_in_time(wiring, weights, None, self._input, self._steps)
            p = kernel.predict(wiring, self._predictor, traces)
            schedule = kernel.schedule(self._lam, self._children, 0.1, len(traces))
            mixed, below = kernel.backward_in_time(
                wiring, weights, traces, self._steps, g, schedule, p
            )
        traces = list(kernel.join(traces))
        fused, apart = _first_step(weights), _first_step(self._predictor)
        signals = [Signal(traces, values) for values in (mixed, p, g)]
        kernel.descend(wiring, signals, fused, predictor=False)
        fit = kernel.gradient(wiring, [Signal(traces, g)], predictor=True)
        kernel.adam(apart, fit, self._lam[0])
        return {
            "output": output,
            "prediction": p,
            "input gradient": below,
            "weight gradient": fused.first,
            "step": fused.result,
            "predictor gradient": fit,
            "predictor step": apart.result,
            "sum for λ": kernel.moments(wiring, traces, g, p),
        }

    def routines(self, routines: Routines) -> dict[str, tuple[Tensor, ...]]:
        self._draws.manual_seed(1)
        normal, slots, width = self._normal, self._sizes.slots, self._sizes.embedding or 2
        features, n = self._wiring.outputs, self._steps[0].samples + 1
        x, mean, scale = normal(features, n), normal(features), features**-0.5
        logits, rewards, noise = normal(3, _ACTIONS, n)
        action = torch.arange(n, device=self._device) % _ACTIONS
        embedding = normal(width, _ACTIONS), normal(width), normal(width, width), normal(width)
        head = normal(2, _ACTIONS, slots, features) * scale, normal(_ACTIONS, slots)
        g, p = self._gradient, self._gradient + normal(*self._gradient.shape)
        running, number = Products(self._lam - 1, self._lam, self._lam, self._lam[0]), self._lam[0]
        pulled = routines.affine_backward(noise, head[0][0, :, 0], x, 0.5)
        return {
            "embed": routines.embed(logits.T, *embedding),
            "affine": tuple(routines.affine(noise, x.T, 0.5, bias) for bias in (None, number)),
            "affine_backward": tuple(each for each in pulled if each is not None),
            "slot_logits": routines.slot_logits(x, *head),
            "track": (running := routines.track(running, g, p, 0.5)),
            "calibrate": routines.calibrate(running, 0.75),
            "scaled_miss": tuple(
                routines.scaled_miss(p, number, g, known * self._lam[-1], 0.5) for known in (0, 1)
            ),
            "bandit_gradient": routines.bandit_gradient(logits, action, noise[0], True, 0.25),
            "centre": routines.centre(x, mean, 0.25),
            "expected_gradient": routines.expected_gradient(logits, rewards, 0.5, 0.25),
            "misses": routines.misses(rewards, action, noise[0], number, 0.25),
            "linear_lambda": routines.linear_lambda(x, noise, rewards, -number, number, 0.5),
        }

    def _wire(self, sizes: Sizes, width: int) -> Wiring:
        q, outputs = sizes.neuron_dim, width * sizes.neuron_dim
        parents = torch.rand(width, width, generator=self._draws).argsort(1)[:, : sizes.parents]
        rows = (parents[:, :, None] * q + torch.arange(q)).flatten(1)
        seeing = min(sizes.input_neurons, width)
        embedding = torch.arange(outputs, outputs + sizes.embedding).expand(seeing, -1)
        banks = torch.cat([rows[:seeing], embedding], 1), rows[seeing:]
        placed = tuple(bank.to(self._device) for bank in banks if len(bank))
        return Wiring(placed, outputs + sizes.embedding, q, sizes.slots, not sizes.embedding)

    def _normal(self, *shape: int) -> Tensor:
        drawn = torch.randn(shape, generator=self._draws, dtype=torch.float32)
        return drawn.to(self._device, self._dtype)


def _first_step(value: Tensor) -> AdamStep:
    """From a second moment of zero, a step would be the sign of a gradient's rounding error."""
    moments = torch.zeros_like(value), torch.ones_like(value)
    return AdamStep(value, torch.empty_like(value), *moments, count=1, lr=0.1)
