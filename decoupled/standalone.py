"""SparseNet as a plain `nn.Module`, for a training loop of the user's own."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from decoupled.batch import Nest
from decoupled.config import changed, load_config
from decoupled.config.factories import lending
from decoupled.config.keys import flatten
from decoupled.config.resolution import with_controller
from decoupled.errors import InputError
from decoupled.kernels import choose_kernel
from decoupled.models.block import Block, BlockContext
from decoupled.models.network import Signature, plan_network
from decoupled.pipeline.readback import read_statistics
from decoupled.pipeline.stash import Stash
from decoupled.tensors import State, map_tensors


class SparseNet(nn.Module):
    """The feed-forward SparseNet, from [batch, inputs] to [batch, outputs].

    `backward` leaves the mixed gradient in each parameter's `grad`, and fits the predictors and
    updates λ by itself. `settings` takes `seed`, `runtime.kernel` and the keys of `model` and
    `mixing`; the controller is the calibrated one unless they name another.
    """

    def __init__(
        self, inputs: int, outputs: int, settings: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.inputs, self.outputs = inputs, outputs
        self._settings = {"mixing.controller": "calibrated"} | flatten(settings or {})
        self._step = 0
        self._blocks = self._build(torch.empty(0))
        self.weights = nn.ParameterDict({b.name: _only(b.weights.values) for b in self._blocks})

    def forward(self, x: Tensor) -> Tensor:
        like = self.weights["head"]
        if x.flatten(1).shape[1] != self.inputs or not len(x):
            raise InputError(f"SparseNet takes [batch, {self.inputs}], not {list(x.shape)}")
        if (like.device, like.dtype) != (
            self._blocks[0].context.device,
            self._blocks[0].context.dtype,
        ):
            self.set_extra_state(self.get_extra_state())
        weights = [self.weights[block.name] for block in self._blocks]
        return _Through.apply(self, torch.is_grad_enabled(), x, *weights)

    def lambdas(self) -> dict[str, float]:
        """Each layer's mean λ."""
        return {b.name: float(b.mixer.gauges()["lambda"]) for b in self._blocks if b.mixer}

    def get_extra_state(self) -> State:
        """The wiring, predictors and controllers, which go into `state_dict` with the weights."""
        blocks = [(block.buffers, block.mixer and block.mixer.state()) for block in self._blocks]
        return {"format": 1, "step": self._step, "blocks": map_tensors(torch.clone, blocks)}

    def set_extra_state(self, state: State) -> None:
        like = self.weights["head"]
        self._blocks, self._step = self._build(like), state["step"]

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(
                like.device, like.dtype if tensor.is_floating_point() else None, copy=True
            )

        for block, (buffers, mixer) in zip(
            self._blocks, map_tensors(move, state["blocks"]), strict=True
        ):
            block.load_buffers(buffers)
            if block.mixer and mixer:
                block.mixer.restore(mixer)

    def _build(self, like: Tensor) -> list[Block]:
        with lending(self._settings) as named:
            config = with_controller(load_config(None, named))
            config = changed(config, {"runtime.dtype": str(like.dtype).removeprefix("torch.")})
            mixing = config.mixing
            if (config.model.kind, mixing.fit, mixing.head) != ("sparse", "after", "none"):
                raise InputError(
                    "SparseNet leaves model.kind, mixing.fit and mixing.head as they are"
                )
            kernel = choose_kernel(config.runtime.kernel, like.device, like.dtype)
            signature = Signature.of(Nest((like.new_empty(0, self.inputs),)), self.outputs)
            return [
                plan.build(
                    BlockContext(plan.name, config, like.device, kernel, plan.name == "head")
                )
                for plan in plan_network(config.model, signature).plans
            ]


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, net: SparseNet, training: bool, x: Tensor, *weights: Tensor) -> Tensor:
        for block, weight in zip(net._blocks, weights, strict=True):
            block.weights.values = dict.fromkeys(block.weights.values, weight.detach())
        stash = ctx.stash = Stash(net._blocks, net._step, training=training)
        (output,) = stash.forward((x.detach(),))
        ctx.own = training and net.training
        if ctx.own:
            stash.close()
            net._step += 1
        ctx.save_for_backward(x, *weights)  # so that autograd notices if they change meanwhile
        return output.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors
        stash: Stash = ctx.stash
        at_input = stash.backward((gradient,), own=ctx.own)
        if ctx.own:  # a second backward pass through a retained graph adds no second prediction
            ctx.own = False
            stash.observe()
            stash.fit()
            for block in stash.blocks:
                if block.predictor_weights:
                    block.predictor_weights.step()
            read_statistics(stash.blocks, [])
        gradients = [block.weights.take_gradients() for block in stash.blocks]
        return None, None, *(at_input or [None]), *(_only(g) if g else None for g in gradients)


def _only(named: dict[str, Tensor]) -> Tensor:
    (tensor,) = named.values()
    return tensor
