"""The host's side of the routines that Triton fuses."""

import torch
from torch import Tensor

from decoupled.sparsenet.kernels.routines import Calibration, Products, Routines
from decoupled.sparsenet.kernels.triton import ends, statistics
from decoupled.sparsenet.kernels.triton.tiles import contiguous, launch, require, tiles

_ONE = (1,)


class TritonRoutines(Routines):
    """A head with more slots or actions than one tile holds is left to PyTorch."""

    def embed(
        self, x: Tensor, weight0: Tensor, bias0: Tensor, weight1: Tensor, bias1: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        n, (width, inputs) = len(x), weight0.shape
        first = contiguous(weight0, width, inputs), contiguous(bias0, width)
        second = contiguous(weight1, width, width), contiguous(bias1, width)
        results = x.new_empty(n, width), x.new_empty(n, width), x.new_empty(n, 1)
        given = contiguous(x, n, inputs), n, inputs, width, *first, *second
        launch(ends.embed, (tiles(n, ends.SAMPLES),), *given, *results)
        return results

    def affine(
        self, w: Tensor, x: Tensor, scale: float = 1.0, bias: Tensor | None = None
    ) -> Tensor:
        """PyTorch has this one as a single operator."""
        if bias is None:
            return w.new_empty(len(w), x.shape[1]).addmm_(w, x, beta=0, alpha=scale)
        return torch.addmm(bias, w, x, alpha=scale)

    def affine_backward(
        self, g: Tensor, w: Tensor | None, x: Tensor | None, scale: float
    ) -> tuple[Tensor | None, Tensor | None]:
        at_w = None if x is None else self.affine(g, x.T, scale)
        return at_w, None if w is None else self.affine(w.T, g, scale)

    def slot_logits(self, x: Tensor, both: Tensor, biases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (features, n), (outputs, slots) = x.shape, biases.shape
        if slots > ends.SLOTS.value:
            return super().slot_logits(x, both, biases)
        source = require(x, features, n), features, n, *x.stride()
        weights = contiguous(both, 2, outputs, slots, features), contiguous(biases, outputs, slots)
        alpha = x.new_empty(outputs, slots, n)
        results = x.new_empty(outputs, n), alpha, torch.empty_like(alpha)
        grid = outputs, tiles(n, ends.SAMPLES)
        launch(ends.slot_logits, grid, *source, *weights, slots, features**-0.5, *results)
        return results

    def track(self, running: Products, g: Tensor, p: Tensor, decay: float) -> Products:
        old = _checked(running, len(g))
        results = Products(*map(torch.empty_like, old))
        given = contiguous(g, *g.shape), contiguous(p, *g.shape), len(g), g[0].numel(), decay
        launch(statistics.track, _ONE, *given, *old, *results)
        return results

    def calibrate(self, running: Products, filled: float) -> Calibration:
        units, empty = len(running.gp), running.gp.new_empty
        results = Calibration(empty(units), empty(()), empty(()), empty(()))
        given = *_checked(running, units), units, filled
        launch(statistics.calibrate, _ONE, *given, *results)
        return results

    def scaled_miss(
        self, p: Tensor, p_scale: Tensor, g: Tensor, scale: Tensor, factor: float
    ) -> Tensor:
        if scale.ndim or p_scale.ndim:  # a user's controller may have one for each unit
            return super().scaled_miss(p, p_scale, g, scale, factor)
        result, grid = p.new_empty(p.shape), (tiles(p.numel(), statistics.ELEMENTS),)
        predicted = contiguous(p, *p.shape), contiguous(p_scale)
        received = contiguous(g, *p.shape), contiguous(scale)
        launch(statistics.scaled_miss, grid, *predicted, *received, p.numel(), factor, result)
        return result

    def bandit_gradient(
        self, logits: Tensor, action: Tensor, reward: Tensor, baseline: bool, bonus: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        actions, n = logits.shape
        if actions > statistics.ACTIONS.value:
            return super().bandit_gradient(logits, action, reward, baseline, bonus)
        results = logits.new_empty(actions, n), logits.new_empty(()), logits.new_empty(())
        played = action.long().contiguous().view(n), contiguous(reward, n)
        given = contiguous(logits, actions, n), actions, n, *played, baseline, float(bonus)
        launch(statistics.bandit_gradient, _ONE, *given, *results)
        return results

    def centre(self, x: Tensor, mean: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        results = mean.new_empty(len(x)), x.new_empty(x.shape)
        given = contiguous(x, *x.shape), *x.shape, contiguous(mean, len(x)), float(rate)
        launch(statistics.centre, _ONE, *given, *results)
        return results

    def expected_gradient(
        self, logits: Tensor, rewards: Tensor, entropy: float, imitation: float
    ) -> tuple[Tensor, Tensor]:
        if len(logits) > statistics.ACTIONS.value:
            return super().expected_gradient(logits, rewards, entropy, imitation)
        shape = logits.shape
        results = logits.new_empty(shape), logits.new_empty(shape)
        given = contiguous(logits, *shape), contiguous(rewards, *shape), *shape, float(entropy)
        launch(statistics.expected_gradient, _ONE, *given, float(imitation), *results)
        return results

    def misses(
        self, expected: Tensor, action: Tensor, reward: Tensor, offset: Tensor, rate: float
    ) -> tuple[Tensor, Tensor]:
        actions, n = expected.shape
        if actions > statistics.ACTIONS.value:
            return super().misses(expected, action, reward, offset, rate)
        results = expected.new_empty(actions, n), offset.new_empty(())
        played = action.long().contiguous().view(n), contiguous(reward, n)
        given = (
            contiguous(expected, actions, n),
            actions,
            n,
            *played,
            contiguous(offset),
            float(rate),
        )
        launch(statistics.misses, _ONE, *given, *results)
        return results

    def linear_lambda(
        self, x: Tensor, g: Tensor, p: Tensor, c: Tensor, miss: Tensor, decay: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        actions, n = len(g), x.shape[1]
        if actions > statistics.ACTIONS.value:
            return super().linear_lambda(x, g, p, c, miss, decay)
        results = c.new_empty(()), c.new_empty(()), c.new_empty(())
        signals = require(g, actions, n), *g.stride(), contiguous(p, actions, n), actions
        given = contiguous(x, *x.shape), *x.shape, *signals, contiguous(c), contiguous(miss), decay
        launch(statistics.linear_lambda, _ONE, *given, *results)
        return results


def _checked(running: Products, units: int) -> Products:
    gp, pp, gg, square = running
    return Products(
        contiguous(gp, units), contiguous(pp, units), contiguous(gg, units), contiguous(square)
    )
