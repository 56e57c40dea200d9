"""Small models with the habits of real ones. Each maps 4 features to 3 logits."""

import random

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

WIDTH = 8


class Residual(nn.Module):
    """No sequence, so that it is traced. `middle` maps WIDTH features to WIDTH."""

    def __init__(self, middle=nn.Identity):
        super().__init__()
        self.first, self.second = nn.Linear(4, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.middle = middle()
        self.third, self.last = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 3)

    def forward(self, x):
        skip = self.first(x).tanh()
        x = self.between(self.second(skip))
        return self.last(self.third(x).tanh() + skip)

    def between(self, x):
        return self.middle(x)


def sequence(middle=nn.Identity):
    layers = nn.Linear(4, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), middle(), nn.Linear(WIDTH, 3)
    return nn.Sequential(*layers)


class Layer(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        return self.inner(x).tanh()


class Counter(Layer):
    """Nothing shows in the first three batches, which is more than any trial run sees."""

    calls = 0

    def forward(self, x):
        self.calls += self.training
        return super().forward(x) * (1 if self.calls < 4 else 1 / self.calls)


class ExtraState(Layer):
    def __init__(self):
        super().__init__()
        self.seen = np.zeros(1)

    def forward(self, x):
        self.seen += self.training
        return super().forward(x) / (1 + self.seen.item())

    def get_extra_state(self):
        return {"seen": self.seen, 7: {"a", "set"}}

    def set_extra_state(self, state):
        assert state[7] == {"a", "set"}
        self.seen = state["seen"].copy()


class RunningMean(Layer):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(WIDTH))
        self.register_buffer("scale", torch.ones(WIDTH), persistent=False)

    def forward(self, x):
        if self.training:
            self.mean = self.mean * 0.5 + x.detach().mean(0)
            self.scale.mul_(0.9)
        return super().forward(x - self.mean) * self.scale.clone()


class Carry(Layer):
    previous = None

    def forward(self, x):
        before, self.previous = self.previous, x.detach().mean(0)
        return super().forward(x if before is None else x + before)


class OwnGenerator(Layer):
    def __init__(self):
        super().__init__()
        self.draws = np.random.default_rng(0)

    def forward(self, x):
        return super().forward(x) * self.draws.uniform(0.5, 1)


class GlobalDraws(Layer):
    def forward(self, x):
        noise = torch.from_numpy(np.random.standard_normal(tuple(x.shape))).to(x)
        return super().forward(x) + noise * random.random()


class Branch(Layer):
    def forward(self, x):
        return super().forward(x) if x[0, 0] > x[-1, 1] else -x


class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(context, x, factor):
        context.factor = factor
        return x.view_as(x)

    @staticmethod
    def backward(context, gradient):
        return -context.factor * gradient, None


reverse = Reverse.apply


class Reversing(Layer):
    def forward(self, x):
        return reverse(super().forward(x), 0.5)


class TensorHook(Layer):
    def forward(self, x):
        if (y := super().forward(x)).requires_grad:
            y.register_hook(lambda gradient: 3 * gradient)
        return y


class Checkpointed(Layer):
    reentrant = False

    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=self.reentrant)


class Reentrant(Checkpointed):
    reentrant = True


class NoGrad(Layer):
    def forward(self, x):
        with torch.no_grad():
            gate = super().forward(x)
        return x * gate + super().forward(x)


class Autocast(Layer):
    def forward(self, x):
        with torch.autocast(x.device.type, torch.bfloat16):
            return super().forward(x).to(x.dtype)


class MixedTypes(Layer):
    def __init__(self):
        super().__init__()
        self.inner.double()
        self.register_buffer("order", torch.randperm(WIDTH))

    def forward(self, x):
        return super().forward(x[:, self.order].double()).to(x.dtype)


class Lookup(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.table = nn.Embedding(WIDTH, WIDTH, **options)

    def forward(self, x):
        return x + self.table(x.argmax(1))


class Clamped(Layer):
    def forward(self, x):
        self.inner.weight.data.clamp_(-0.2, 0.2)
        return super().forward(x)


class Renormed(Layer):
    def forward(self, x):
        self.inner.weight.data = self.inner.weight.data.renorm(2, 0, 0.3)
        return super().forward(x)


class Decayed(Layer):
    def forward(self, x):
        with torch.no_grad():
            self.inner.weight.mul_(0.9)
        return super().forward(x)


class Schedule:
    step = 0

    def __call__(self):
        self.step += 1
        return 1 if self.step < 6 else 0.5

    def scale(self, module, inputs):
        return inputs[0] * self()


class Scheduled(Layer):
    def __init__(self):
        super().__init__()
        self.schedule = Schedule()

    def forward(self, x):
        return super().forward(x) * self.schedule()


class Unused(Layer):
    def __init__(self):
        super().__init__()
        self.spare = nn.Linear(2, 2)


class Twice(Layer):
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(WIDTH)
        self.again = self.inner

    def forward(self, x):
        return self.norm(self.again(self.norm(super().forward(x))))


class Closure(Layer):
    def __init__(self):
        super().__init__()
        self.function = lambda x: self.inner(x).sin()

    def forward(self, x):
        return self.function(x)


class Views(Layer):
    def forward(self, x):
        x = x * 1
        half = x[:, : WIDTH // 2]
        y = super().forward(x.sin().detach() + x.detach())
        half.mul_(2)
        return x + y


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.LSTM(2, WIDTH, 2, batch_first=True)

    def forward(self, x):
        states, (last, _) = self.cell(x.unflatten(1, (-1, 2)))
        return states.mean(1) + last[0]


class Masked(Layer):
    def forward(self, x):
        return super().forward(x) / (1 + x[x > 0].mean() + (x > 0).sum().item())


def frozen_norm():
    return nn.BatchNorm1d(WIDTH).eval().requires_grad_(False)


def hooked(register):
    def make():
        register(layer := Layer())
        return layer

    return make


def old_weight_norm():
    return nn.utils.weight_norm(nn.Linear(WIDTH, WIDTH))


def halve(parameter):
    parameter.grad.mul_(0.5)


MIDDLES = {
    kind.__name__: kind
    for kind in (
        *(Counter, ExtraState, RunningMean, Carry, OwnGenerator, Branch, Reversing, TensorHook),
        *(Checkpointed, Reentrant, NoGrad, Autocast, MixedTypes, Clamped, Unused, Twice, Closure),
        *(Renormed, Decayed, Scheduled, Views, Recurrent, Masked, frozen_norm, old_weight_norm),
    )
} | {
    "weight_norm": lambda: parametrizations.weight_norm(nn.Linear(WIDTH, WIDTH)),
    "spectral_norm": lambda: parametrizations.spectral_norm(nn.Linear(WIDTH, WIDTH)),
    "sparse": lambda: Lookup(sparse=True),
    "max_norm": lambda: Lookup(max_norm=0.5),
    "forward_hook": hooked(lambda m: m.register_forward_hook(lambda _, x, y: y * m.inner.bias)),
    "pre_hook": hooked(lambda m: m.register_forward_pre_hook(lambda _, x: (2 * x[0],))),
    "backward_hook": hooked(lambda m: m.register_full_backward_hook(lambda _, g, __: (-g[0],))),
    "backward_pre_hook": hooked(lambda m: m.register_full_backward_pre_hook(lambda _, g: (-g[0],))),
    "parameter_hook": hooked(lambda m: m.inner.weight.register_hook(torch.sign)),
    "accumulation_hook": hooked(lambda m: m.inner.bias.register_post_accumulate_grad_hook(halve)),
}


class Tied(Residual):
    def __init__(self):
        super().__init__()
        self.last = nn.Linear(WIDTH, WIDTH)
        self.last.weight = self.second.weight
        self.second.weight.register_hook(lambda gradient: gradient.clamp(-0.02, 0.02))


class ReversedAtTheTop(Residual):
    def between(self, x):
        return reverse(x, 0.5)


class CheckpointedAtTheTop(Residual):
    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=False)


class AutocastAtTheTop(Residual):
    def forward(self, x):
        with torch.autocast(x.device.type, torch.bfloat16):
            return super().forward(x).to(x.dtype)


class AuxiliaryLoss(Residual):
    """A hook takes a value out of one module, for use in the same pass."""

    def __init__(self):
        super().__init__(Layer)
        self.middle.inner.register_forward_hook(self.note)

    def note(self, module, inputs, output):
        self.noted = output.square().mean()

    def forward(self, x):
        return super().forward(x) * self.noted


class Functional(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c = (nn.Parameter(torch.randn(4, n) / 2) for n in (4, 4, 3))

    def forward(self, x):
        return ((x @ self.a).tanh() @ self.b + x).tanh() @ self.c


class BySize(Residual):
    def between(self, x):
        return x * 2 if len(x) == 1 else x / x.shape[0] ** 0.5 if x.shape[0] < 6 else x


def hooked_at_the_top():
    model = Residual()
    model.register_forward_pre_hook(lambda _, x: (x[0] + 1,))
    model.register_forward_hook(lambda _, x, y: 3 * y)
    return model


MODELS = {
    kind.__name__: kind
    for kind in (
        *(Tied, ReversedAtTheTop, CheckpointedAtTheTop, AutocastAtTheTop, AuxiliaryLoss),
        *(Functional, BySize, hooked_at_the_top),
    )
}
