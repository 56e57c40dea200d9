"""Networks as plain modules: a run's trained one, and SparseNet for the user's own loop."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from decoupled.batch import Nest, Packing
from decoupled.blocks.block import Block
from decoupled.blocks.signature import Signature
from decoupled.blocks.stash import Stash
from decoupled.checkpoint.folder import RunFolder
from decoupled.config import Config, changed, load_config
from decoupled.config.factories import is_lent, lending
from decoupled.config.keys import flatten
from decoupled.config.resolution import with_controller
from decoupled.errors import InputError
from decoupled.launcher.offline import trained_blocks
from decoupled.networks.planning import plan_network
from decoupled.pipeline.contexts import context_of
from decoupled.pipeline.job import make_job
from decoupled.pipeline.readback import read_statistics
from decoupled.rules.registry import make_rule
from decoupled.splitting.custom import as_model, model_from_factory
from decoupled.splitting.loading import load_weights
from decoupled.tasks.factory import make_task
from decoupled.tensors import State, map_tensors


def load(run_dir: str | Path, model: nn.Module | Iterable[nn.Module] | None = None) -> nn.Module:
    """The model of a finished run, with its trained weights.

    Args:
        run_dir: The run's folder.
        model: A model like the one that was trained, which is filled and returned. Its frozen
            weights must be the run's. It may be left out if the run's config names a factory or a
            built-in network.
    """
    folder = RunFolder(Path(run_dir).expanduser())
    kind = folder.config().model.kind
    if model is None and is_lent(kind):
        raise InputError("this run was made by decoupled.train, so give its `model` too")
    if model is not None and ":" not in kind:
        raise InputError(f"this run trained the built-in {kind!r}; give no `model`")
    if model is None:
        return model_of_run(folder)
    load_weights(found := as_model(model), folder.weights())
    return found


def model_of_run(folder: RunFolder) -> nn.Module:
    """The model that a run's config names, on the CPU and with its weights."""
    config = folder.config(for_inference(folder.config()))
    if (found := model_from_factory(config.model.kind, config.seed)) is not None:
        load_weights(found, folder.weights())
        return found
    with closing(make_task(config)) as task:
        blocks = trained_blocks(folder, make_job(config, task), torch.device("cpu"))
    return BuiltIn(blocks, is_recurrent=config.model.kind in ("recurrent", "gru", "lstm"))


def for_inference(saved: Config) -> dict[str, Any]:
    """The changes to a run's config with which its network runs here. What only training uses, such
    as an optimiser that was given to `train` as an object, need not be at hand."""
    changes: dict[str, Any] = {"runtime.device": "cpu", "runtime.kernel": "auto"}
    for name in ("optimiser", "mixing"):
        for key, value in vars(getattr(saved, name)).items():
            if isinstance(value, str) and is_lent(value):
                changes[f"{name}.{key}"] = getattr(getattr(Config, name), key)
                changes[f"{name}.options"] = {}
    return changes


class BuiltIn(nn.Module):
    """A trained built-in network, for inference on the CPU.

    It takes [batch, ...]; a recurrent one also takes whole sequences, [time, batch, inputs]. Every
    call starts with no memory. To play step by step, use `load_policy`.
    """

    def __init__(self, blocks: list[Block], *, is_recurrent: bool) -> None:
        super().__init__()
        self._blocks, self._is_recurrent = blocks, is_recurrent
        for block in blocks:
            own = nn.Module()
            for name, value in block.weights.values.items():
                own._parameters[name.replace(".", "_")] = nn.Parameter(value, requires_grad=False)
            self.add_module(block.name, own)

    @torch.no_grad()
    def forward(self, x: Tensor) -> Tensor:
        stash, x = Stash(self._blocks, 0, training=False), x.to(self._blocks[0].context.dtype)
        if not (self._is_recurrent and x.ndim == 3):
            return stash.forward((x,))[0]
        output = stash.forward((x.flatten(0, 1),), Packing((x.shape[1],) * len(x)))[0]
        return output.unflatten(0, x.shape[:2])


class SparseNet(nn.Module):
    """The feed-forward SparseNet, from [batch, inputs] to [batch, outputs].

    `backward` leaves the mixed gradient in each parameter's `grad`, and fits the predictors and
    updates λ by itself.

    Args:
        inputs: The numbers in a sample.
        outputs: The numbers that it gives for each.
        settings: `seed`, `runtime.kernel` and the keys of `model` and `mixing`. The controller is
            the calibrated one unless they name another.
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
            signature = Signature.of(Nest((like.new_empty(0, self.inputs),)), self.outputs)
            rule, blocks = make_rule(mixing), []
            for plan in plan_network(config.model, signature).plans:
                context = context_of(config, plan.name, like.device, is_head=plan.name == "head")
                blocks.append(plan.build(context))
                rule.equip(blocks[-1])
            return blocks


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
