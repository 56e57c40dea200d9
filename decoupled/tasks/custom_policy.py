"""What a user's own policy gives, and whether it treats each episode alike and alone."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from decoupled.batch import Packing
from decoupled.blocks.recurrent import Carrier, States, recurrent_layers
from decoupled.blocks.unrolling import CELLS, LAYERS
from decoupled.capture.copying import trial_copy
from decoupled.errors import InputError
from decoupled.seeds import generator, seeded
from decoupled.splitting.outputs import flatten_output
from decoupled.tasks.probes import ROWS, call, differ

_MEMORIES = (nn.RNNBase, nn.RNNCellBase, nn.MultiheadAttention)
_TIME_STEPS = 3  # on which a policy with memory is tried
_VALUE_NAME = re.compile(r"val|critic|baseline|^vf?(_|$)", re.IGNORECASE)


class Readout(NamedTuple):
    """Which of a policy's output tensors are the logits and the value, and what to say of that."""

    width: int | None  # of the first tensor, if that holds the logits
    chosen: tuple[int, ...] = ()  # the logits and any value; empty, if the first tensor has both
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Flaw(NamedTuple):
    """A reason why a policy's output does not follow from its own episode's inputs alone."""

    cause: str
    is_memory: bool = False
    only_in_training: bool = False


def has_batch_norm(model: nn.Module) -> bool:
    return any(isinstance(part, _BatchNorm) for part in model.modules())


def find_readout(model: nn.Module, example: Tensor, width: int, wants_value: bool) -> Readout:
    """`width` is the number of logits. They are told by their shape, and then by their name."""
    try:
        output = call(trial_copy(model).to(example.dtype).eval(), 0, example)
    except Exception:  # planning the model says much better what is wrong
        return Readout(width + wants_value)
    tensors, rows = flatten_output(output)[0], len(example)
    names = _names(output, tensors)
    floats = [k for k, x in enumerate(tensors) if x.is_floating_point()]
    is_joined = wants_value and bool(tensors) and tensors[0].shape == (rows, width + 1)
    fitting = [0] if is_joined else [k for k in floats if tensors[k].shape == (rows, width)]
    if not fitting and isinstance(output, Tensor):
        return Readout(width + wants_value)
    if not fitting:
        shapes = ", ".join(str(["batch", *x.shape[1:]]) for x in tensors) or "no tensor"
        raise InputError(
            f"a policy returns one tensor of logits, of shape ['batch', {width}], alone or beside "
            f"its value; this one's {type(output).__name__} holds {shapes}. For a Box, join the "
            "means and the log deviations"
        )
    used = [min(fitting, key=lambda k: ("logit" not in names[k].lower(), _is_value(names[k])))]
    values = [k for k in floats if tensors[k].numel() == rows == len(tensors[k]) and k not in used]
    notes, warnings = [], []
    if is_joined:
        notes.append(f"the last of the policy's {width + 1} outputs is taken for its value")
    elif wants_value and values:
        used.append(min(values, key=lambda k: not _is_value(names[k])))
        logits, value = (names[k] for k in used)
        notes.append(f"the policy's {logits} is taken for its logits, and {value} for its value")
    elif wants_value:
        notes.append(
            "the policy has no value output, so advantages are plain returns; "
            f"for a value, return (logits, value) or {width + 1} outputs"
        )
    if unused := [names[k] for k in floats if k not in used]:
        way_out = "; a value is learnt with loss.kind = 'ppo'" * bool(values and not wants_value)
        warnings.append(f"no loss is taken of the policy's {', '.join(unused)}{way_out}")
    logits_alone = tensors[used[0]][:, :width]
    if width > 1 and logits_alone.min() > 0 and (logits_alone.sum(1) - 1).abs().max() < 1e-6:
        warnings.append(
            "the policy's outputs sum to 1, but are taken for logits; if it ends in a softmax, "
            "leave that out"
        )
    first = None if used[0] else width + is_joined
    return Readout(first, () if used == [0] else tuple(used), tuple(notes), tuple(warnings))


def find_flaw(model: nn.Module, example: Tensor) -> Flaw | None:
    """Acting and learning show the policy other batches, and in other modes."""
    try:
        with seeded(generator(0, "flaw")), torch.no_grad():
            return _flaw_of(trial_copy(model).to(example.dtype), example)
    except Exception as error:  # planning says better what is wrong, but tries only one time step
        if isinstance(error, InputError) and recurrent_layers(model):
            raise
        if isinstance(error, TypeError | AttributeError) and (who := _in_sequence(model, LAYERS)):
            raise InputError(
                f"{who} gives the next module a tuple; wrap it in decoupled.Recurrent"
            ) from error
        return None


def _flaw_of(model: nn.Module, example: Tensor) -> Flaw | None:
    for parameter in model.parameters():
        if not parameter.any():  # a layer of zeros would hide all that comes before it
            parameter.normal_(std=0.1)
    steps = _TIME_STEPS if recurrent_layers(model) else 1
    inputs, others = torch.rand(2, steps, ROWS, example.shape[1], dtype=example.dtype)
    others[:, 1] = inputs[:, 1]
    actor = trial_copy(model).eval()
    acted = _play(actor, 0, inputs)
    if differ(acted, _play(trial_copy(model).eval(), 0, others), slice(1, 2)):
        who, is_memory = _suspect(model, *_MEMORIES, _BatchNorm)
        what = "mixes the rows of a batch, which are time steps of different episodes"
        return Flaw(f"{who} {what}", is_memory)
    if differ(acted, _play(actor, 0, inputs)):
        who, is_memory = _suspect(model, *_MEMORIES)
        what = "keeps a state from call to call, and is not told where an episode begins"
        return Flaw(f"{who} {what}", is_memory)
    if differ(acted, _play(model, 1, inputs)):
        who, _ = _suspect(model, _DropoutNd, _BatchNorm)
        return Flaw(
            f"{who} draws at random, or works differently in training and in evaluation, as "
            "dropout and batch normalisation do; take that out, or call model.eval() first",
            only_in_training=True,
        )
    if who := _in_sequence(model, CELLS):
        return Flaw(f"{who} is never given its state, and so remembers nothing")
    return None


def _play(copy: nn.Module, seed: int, inputs: Tensor) -> list[Any]:
    """The outputs at each time step of new episodes. `inputs` are [time, rows, features]."""
    carrier, outputs = Carrier("", copy), []
    states: States = {}
    for x in inputs:
        carrier.give(states, Packing((ROWS,)))
        outputs.append(call(copy, seed, x.clone()))
        states = carrier.take()
    return outputs


def _suspect(model: nn.Module, *kinds: type[nn.Module]) -> tuple[str, bool]:
    """Words for the model's layers of these kinds, and whether any is a kind of memory.
    A memory inside a `Recurrent` is as it should be."""
    wrapped = {part for layer in recurrent_layers(model).values() for part in layer.modules()}
    sound = {part for part in wrapped if isinstance(part, _MEMORIES)}
    found = {k: p for k, p in model.named_modules() if isinstance(p, kinds) and p not in sound}
    layers = " or ".join(f"{type(part).__name__} {name!r}" for name, part in [*found.items()][:3])
    is_memory = any(isinstance(part, _MEMORIES) for part in found.values())
    return f"the policy's {layers or 'forward'}", is_memory


def _in_sequence(model: nn.Module, kinds: tuple[type[nn.Module], ...]) -> str:
    """Words for a layer of exactly such a class that an `nn.Sequential` calls, if there is one."""
    for name, part in model.named_modules():
        parent = model.get_submodule(name.rpartition(".")[0])
        if type(part) in kinds and type(parent) is nn.Sequential:
            return f"the policy's {type(part).__name__} {name!r}"
    return ""


def _names(output: Any, tensors: tuple[Tensor, ...]) -> list[str]:
    """Each tensor's key or field in the output, or else its number."""
    fields = output._asdict() if hasattr(output, "_asdict") else output
    fields = fields if isinstance(fields, Mapping) else getattr(fields, "__dict__", {})
    keys = {id(value): repr(key) for key, value in fields.items()}
    return [f"output {keys.get(id(tensor), k)}" for k, tensor in enumerate(tensors)]


def _is_value(name: str) -> bool:
    return bool(_VALUE_NAME.search(name.removeprefix("output ").strip("'")))
