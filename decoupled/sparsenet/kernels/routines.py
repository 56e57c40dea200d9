"""The arithmetic around the layers, in PyTorch. On a GPU its many small operators would each cost
a launch, so the Triton kernel replaces each routine by one program."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

LEAK, NORM_EPSILON = 0.01, 1e-5


class Products(NamedTuple):
    """Running means of the products of a gradient g and its prediction p."""

    gp: Tensor  # [units]
    pp: Tensor
    gg: Tensor
    square: Tensor  # gg, over all units


class Calibration(NamedTuple):
    trust: Tensor  # [units]: the least-squares factor of p on g, within 0 and 1
    mean_trust: Tensor
    explained: Tensor  # the share of g² that trust p explains
    scale: Tensor  # the root of the mean of g²


class Routines:
    def embed(
        self, x: Tensor, weight0: Tensor, bias0: Tensor, weight1: Tensor, bias1: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Linear, LayerNorm, Linear and LeakyReLU on [samples, inputs]. With the output come the
        LayerNorm's output and its 1 / deviation, [samples, 1]."""
        hidden = functional.linear(x, weight0, bias0)
        normed, _, inverse = torch.native_layer_norm(
            hidden, hidden.shape[1:], None, None, NORM_EPSILON
        )
        output = functional.leaky_relu_(functional.linear(normed, weight1, bias1), LEAK)
        return output, normed, inverse

    def affine(
        self, w: Tensor, x: Tensor, scale: float = 1.0, bias: Tensor | None = None
    ) -> Tensor:
        """scale w x + bias."""
        y = w @ x if scale == 1 else (w @ x).mul_(scale)
        return y if bias is None else y + bias

    def affine_backward(
        self, g: Tensor, w: Tensor | None, x: Tensor | None, scale: float
    ) -> tuple[Tensor | None, Tensor | None]:
        """The gradients of `affine` at w, if x is given, and at x, if w is."""
        g = g * scale
        return None if x is None else g @ x.T, None if w is None else w.T @ g

    def slot_logits(self, x: Tensor, both: Tensor, biases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From [features, samples] and the keys and maps, [2, outputs, slots, features]: the
        logits, [outputs, samples], and the shares and the values, [outputs, slots, samples]."""
        keys, maps = (both.flatten(0, 2) @ x).unflatten(0, both.shape[:3])
        alpha, values = (keys * len(x) ** -0.5).softmax(1), maps + biases[:, :, None]
        return (alpha * values).sum(1), alpha, values

    def track(self, running: Products, g: Tensor, p: Tensor, decay: float) -> Products:
        """Take in a batch, [units, q, samples]."""
        gg = g.square().mean((1, 2))
        batch = (g * p).mean((1, 2)), p.square().mean((1, 2)), gg, gg.mean()
        return Products(*(new.lerp(old, decay) for new, old in zip(batch, running, strict=True)))

    def calibrate(self, running: Products, filled: float) -> Calibration:
        """`filled` is the weight that batches have in the running means, which start at zero."""
        gp, pp, gg, square = running
        trust = torch.where(pp > 0, gp / pp, 0.0).clamp(0, 1)
        explained = (trust * gp).sum() / gg.sum().clamp(min=1e-37)
        scale = (square / filled).sqrt().clamp(min=1e-20)
        return Calibration(trust, trust.mean(), explained, scale)

    def scaled_miss(
        self, p: Tensor, p_scale: Tensor, g: Tensor, scale: Tensor, factor: float
    ) -> Tensor:
        """factor (p / p_scale - g / scale). Before any gradient has been seen there is no scale,
        and this one's own size stands in."""
        size = g.square().mean().sqrt().clamp(min=1e-20)
        return (p / p_scale - g / torch.where(scale > 1e-19, scale, size)).mul_(factor)

    def bandit_gradient(
        self, logits: Tensor, action: Tensor, reward: Tensor, baseline: bool, bonus: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For the loss -mean(advantage log π + bonus entropy): its gradient at the logits,
        [actions, samples], the loss itself, and the mean entropy."""
        advantage = reward - reward.mean() if baseline else reward
        log_pi, chosen = logits.log_softmax(0), one_hot(action, logits)
        pi, samples = log_pi.exp(), len(action)
        entropy = -(pi * log_pi).sum() / samples
        ascent = advantage * (chosen - pi) - bonus * slope(pi, log_pi)
        gain = (advantage * chosen * log_pi).sum() / samples + bonus * entropy
        return ascent / -samples, -gain, entropy

    def centre(self, x: Tensor, mean: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        """The running mean moved towards that of x, [features, samples]; and x less that mean,
        with each sample of unit length."""
        mean = mean.lerp(x.mean(1), rate) if rate else mean
        centred = x - mean[:, None]
        return mean, centred.mul_(centred.square().sum(0).clamp(min=1e-24).rsqrt())

    def expected_gradient(
        self, logits: Tensor, rewards: Tensor, entropy: float, imitation: float
    ) -> tuple[Tensor, Tensor]:
        """Two gradients of a mean loss at the logits, [actions, samples]: that of the expected
        reward, and that of the bonuses for entropy and for imitating the best action."""
        log_pi = logits.log_softmax(0)
        pi, samples = log_pi.exp(), logits.shape[1]
        bonus = slope(pi, -entropy * log_pi)
        if imitation:
            best = torch.zeros_like(pi).scatter_(0, rewards.argmax(0, keepdim=True), 1.0)
            bonus += imitation * (best - pi)
        return slope(pi, rewards) / -samples, bonus / -samples

    def misses(
        self, expected: Tensor, action: Tensor, reward: Tensor, offset: Tensor, rate: float
    ) -> tuple[Tensor, Tensor]:
        """The reward less the `expected` one, [actions, samples], at the chosen action and zero
        elsewhere; and `offset` moved by `rate` times its mean."""
        chosen = one_hot(action, expected)
        miss = reward - (expected * chosen).sum(0)
        return chosen * miss, offset + rate * miss.mean()

    def linear_lambda(
        self, x: Tensor, g: Tensor, p: Tensor, c: Tensor, miss: Tensor, decay: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The paper's running c and |ebar|², and its λ, for a linear map whose input is x and
        whose output has the gradient g and the prediction p. All three have the samples last."""
        pair = torch.stack([p - g, g])  # [(e, w), outputs, samples]
        whole = (pair.flatten(0, 1) @ x.T).view(2, -1)
        each = (pair * pair[0]).sum(1) @ x.square().sum(0)
        _, new_c, new_miss = sampling_moments(torch.cat([each, whole @ whole[0]]), x.shape[1])
        c, miss = new_c.lerp(c, decay), new_miss.lerp(miss, decay)
        return c, miss, (1 + c / miss.clamp(min=1e-30)).clamp(0, 1)


def sampling_moments(sums: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """v, c and |ebar|² of the paper, from Σ|e|², Σ<w, e>, |Σe|² and <Σw, Σe> over n samples."""
    each, whole = sums.unflatten(0, (2, 2))
    variance, covariance = each.sub(whole, alpha=1 / n).div_(n * (n - 1))
    return variance, covariance, whole[0] / n**2


def slope(shares: Tensor, values: Tensor) -> Tensor:
    """The gradient of <shares, values> at the logits of which `shares` is the softmax."""
    return shares * (values - (shares * values).sum(0))


def one_hot(action: Tensor, like: Tensor) -> Tensor:
    """[actions, samples]."""
    return torch.zeros_like(like).scatter_(0, action[None], 1.0)
