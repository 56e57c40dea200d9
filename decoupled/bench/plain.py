"""The paper's step written plainly with autograd: a rival to time, and an oracle for the tests.

It has the layout that suits batched products, and PyTorch's fused Adam, so that it is a fair rival.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from msgspec.structs import replace
from torch import Tensor, nn
from torch.nn import functional

from decoupled.batch import Nest
from decoupled.blocks.block import Block
from decoupled.config import Config
from decoupled.pipeline.job import make_job
from decoupled.rules.predicted.mixer import HiddenMixer
from decoupled.sparsenet.layer import SparseLayer
from decoupled.sparsenet.recurrent import RecurrentLayer
from decoupled.tasks.task import Task
from decoupled.tensors import map_tensors


def activate(z: Tensor, slots: int, scale: float) -> tuple[Tensor, Tensor]:
    alpha = (z[:, :slots] * scale).softmax(1)[:, :, None]
    return (alpha * z[:, slots:].tanh().unflatten(1, (slots, -1))).sum(1), alpha


def predict(maps: Tensor, bias: Tensor, u: Tensor, alpha: Tensor) -> Tensor:
    return (alpha * torch.baddbmm(bias, maps, u).unflatten(1, (alpha.shape[1], -1))).sum(1)


def estimate(w: Tensor, e: Tensor, u: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """c and D of the paper, from each sample's gradient at z."""
    n, uu = u.shape[2], u.square().sum(1)
    means = [torch.cat([(x @ u.mT).flatten(1), x[:, slots:].sum(2)], 1) / n for x in (w, e)]
    we, ee = (((x * e).sum(1) * uu + (x * e)[:, slots:].sum(1)).mean(1) for x in (w, e))
    miss = means[1].square().sum(1)
    return (we - (means[0] * means[1]).sum(1)) / (n - 1), torch.maximum(miss, (ee - miss) / (n - 1))


class PlainLayer(nn.Module):
    """From [sources, samples] to [neurons * q, samples], starting from a block's weights."""

    def __init__(self, block: SparseLayer, prepare: Callable[[Any], Any] = lambda f: f) -> None:
        super().__init__()
        self.block, self.wiring, slots = block, block.wiring, block.wiring.slots
        matrices = self.wiring.matrices(block.weights.values["neurons"])
        self.maps = nn.ParameterList(m[..., :-1].clone() for m in matrices)
        self.biases = nn.ParameterList(m[:, slots:, -1:].clone() for m in matrices)
        self._activate = partial(prepare(activate), slots=slots, scale=self.wiring.scale)
        self._predict, self._estimate = prepare(predict), prepare(estimate)
        self.ticks: list[list[tuple[Tensor, Tensor, Tensor]]] = []
        self.predictor: list[list[Tensor]] = []
        if block.predictor_weights:
            for m in self.wiring.matrices(block.predictor_weights.values["neurons"]):
                self.predictor.append(
                    [x.clone().requires_grad_() for x in (m[..., :-1], m[..., -1:])]
                )
            assert isinstance(block.mixer, HiddenMixer)
            self.lam = block.mixer.controller.state["lambda"].clone()

    def forward(self, source: Tensor) -> Tensor:
        banks, outputs = [], []
        for rows, maps, bias in zip(self.wiring.banks, self.maps, self.biases, strict=True):
            u = source.index_select(0, rows.flatten()).unflatten(0, rows.shape)
            z = torch.baddbmm(functional.pad(bias, (0, 0, self.wiring.slots, 0)), maps, u)
            hbar, alpha = self._activate(z)
            banks.append((u.detach(), z.detach(), alpha.detach()))
            outputs.append(hbar)
        h = torch.cat(outputs)
        h = h.tanh() + source.reshape(h.shape) if self.wiring.residual else h
        if self.predictor:
            h.register_hook(partial(self._mix, len(self.ticks)))
            self.ticks.append(banks)
        return h.flatten(0, 1)

    def guess(self) -> None:
        """Before each backward pass."""
        self.banks = [
            [torch.cat(x, -1) for x in zip(*bank, strict=True)]
            for bank in zip(*self.ticks, strict=True)
        ]
        pairs = zip(self.predictor, self.banks, strict=True)
        self.p = torch.cat([self._predict(*own, u, alpha) for own, (u, _, alpha) in pairs])
        self.by_tick = self.p.detach().split([tick[0][0].shape[2] for tick in self.ticks], 2)
        self.schedule = [self.lam] * len(self.ticks)
        if isinstance(self.block, RecurrentLayer):
            self.schedule = self.block.lambda_schedule(self.lam, len(self.ticks))
        self.received, self.mixed = [*self.by_tick], [*self.by_tick]

    def predictor_loss(self) -> Tensor:
        target = self.mixed if isinstance(self.block, RecurrentLayer) else self.received
        return functional.mse_loss(self.p, torch.cat(target, 2))

    def update_lambda(self, momentum: float) -> None:
        sizes, found = [len(bank) for bank in self.wiring.banks], []
        signals = torch.cat(self.received, 2).split(sizes), self.p.detach().split(sizes)
        for (u, z, _), g, p in zip(self.banks, *signals, strict=True):
            hbar, _ = self._activate(z := z.requires_grad_())
            slope = 1 - hbar.detach().tanh() ** 2 if self.wiring.residual else 1
            g, p = (
                x / x.square().sum(1, True).sqrt().clamp(min=1e-12) for x in (g * slope, p * slope)
            )
            w, e = (torch.autograd.grad(hbar, z, x, retain_graph=True)[0] for x in (g, p - g))
            found.append(self._estimate(w, e, u, self.wiring.slots))
        c, spread = map(torch.cat, zip(*found, strict=True))
        best = torch.where(spread > self.block.EPSILON, (1 + c / spread).clamp(0, 1), self.lam)
        self.lam, self.ticks = momentum * self.lam + (1 - momentum) * best, []

    def _mix(self, t: int, g: Tensor) -> Tensor:
        lam = self.schedule[t][:, None, None]
        self.received[t], self.mixed[t] = g, lam * g + (1 - lam) * self.by_tick[t]
        return self.mixed[t]


class PlainNetwork(nn.Module):
    """A run of SparseNet's blocks, from [samples, ...] to [samples, ...]."""

    def __init__(
        self, blocks: Sequence[Block], prepare: Callable[[Any], Any] = lambda f: f
    ) -> None:
        super().__init__()
        self.layers = [PlainLayer(b, prepare) for b in blocks if isinstance(b, SparseLayer)]
        self._layers = nn.ModuleList(self.layers)
        ends = [block.weights.values for block in blocks if not isinstance(block, SparseLayer)]
        self.ends = {k: nn.Parameter(v.clone()) for values in ends for k, v in values.items()}
        self._ends = nn.ParameterList(self.ends.values())
        self.states: dict[PlainLayer, Tensor] = {}

    def forward(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        ends, x = self.ends, x.flatten(1)
        if "weight0" in ends:
            x = functional.linear(x, ends["weight0"], ends["bias0"])
            x = functional.linear(
                functional.layer_norm(x, x.shape[1:]), ends["weight1"], ends["bias1"]
            )
            x = functional.leaky_relu(x)
        if x.requires_grad:
            x.register_hook(Tensor.contiguous)  # as a pipeline stage must send it
        x = x.T.contiguous()
        for layer in self.layers:
            if isinstance(layer.block, RecurrentLayer):
                zeros = x.new_zeros(layer.wiring.neurons * layer.wiring.q, x.shape[1])
                state = self.states.get(layer, zeros)
                x = torch.cat([state if rows is None else state[:, rows], x])
            x = self.states[layer] = layer(x)
        if "keys" in ends:
            x = ends["keys"] @ x / len(x) ** 0.5
        elif "biases" in ends:
            keys, maps = ends["keys_and_maps"] @ x
            x = ((keys / len(x) ** 0.5).softmax(1) * (maps + ends["biases"][..., None])).sum(1)
        return x.T.contiguous()


class PlainTrainer:
    def __init__(self, config: Config, task: Task, device: torch.device, *, compiled: bool) -> None:
        job = make_job(config, task)
        self._config, self._task, self._device = config, task, device
        blocks, self._loss = job.build(None, device), job.loss(device)
        self.network = PlainNetwork(
            blocks, torch.compile if compiled else lambda function: function
        )
        predictors = [x for layer in self.network.layers for bank in layer.predictor for x in bank]
        self._policy = torch.optim.Adam(self.network.parameters(), config.optimiser.lr, fused=True)
        self._predictors = torch.optim.Adam(predictors, config.mixing.predictor_lr, fused=True)

    def step(self, step: int) -> None:
        logits, gradient = self._play(step)
        layers, before = self.network.layers, self._config.mixing.fit == "before"
        for layer in layers:
            layer.guess()
        if before:  # the hooks fire on the way to the first layer's biases
            torch.autograd.grad(logits, [*layers[0].biases], gradient, retain_graph=True)
            self._fit()
            for layer in layers:
                layer.guess()
        logits.backward(gradient)
        if not before:
            self._fit()
        for layer in layers:
            layer.update_lambda(self._config.mixing.momentum)
        self._descend(self._policy)

    def _play(self, step: int) -> tuple[Tensor, Tensor]:
        play, logits, self.network.states = self._task.play(step), [], {}
        request = next(play)
        while (batch := map_tensors(lambda t: t.to(self._device), request.batch)).inputs.tensors:
            logits.append(
                self.network(batch.inputs.tensors[0], batch.packing and batch.packing.rows[0])
            )
            if batch.targets:
                break
            request = play.send((logits[-1].detach().cpu(),))
        output = torch.cat(logits)
        (gradient,), _ = self._loss.gradient(replace(batch, inputs=Nest((output,))), step)
        assert gradient is not None
        return output, gradient

    def _fit(self) -> None:
        torch.stack([layer.predictor_loss() for layer in self.network.layers]).sum().backward()
        self._descend(self._predictors)

    def _descend(self, optimiser: torch.optim.Optimizer) -> None:
        if self._config.optimiser.clip:
            nn.utils.clip_grad_norm_(
                optimiser.param_groups[0]["params"], self._config.optimiser.clip
            )
        optimiser.step()
        optimiser.zero_grad()
