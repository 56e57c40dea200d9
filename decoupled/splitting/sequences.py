"""A sequence of modules, which is cut between them and needs no trace."""

from collections import OrderedDict
from itertools import chain

from torch import Tensor, nn

from decoupled.errors import InputError

_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


def is_sequence(model: nn.Module) -> bool:
    """Whether calling it does nothing but call its modules in turn."""
    calls = (type(model).forward, type(model).__call__, type(model).get_extra_state)
    return (
        isinstance(model, nn.Sequential)
        and calls == (nn.Sequential.forward, nn.Module.__call__, nn.Module.get_extra_state)
        and not any(vars(model).get(name) for name in (*_HOOKS, "forward"))
        and not (model._parameters or model._buffers)
    )


def stages(model: nn.Module, wanted: int = 1) -> dict[str, nn.Sequential]:
    """Each module alone, except that a run of modules that share a tensor is one stage.

    They are listed by their first modules' names. There must be `wanted` of them; if only frozen
    weights stand in the way, there are none, and a trace gives each block those weights.
    """
    runs: list[dict[str, nn.Module]] = []
    owners: dict[Tensor, tuple[int, str]] = {}
    shared, is_frozen = "", True
    for name, module in model._modules.items():  # named_children would drop a repeated module
        assert module is not None
        runs.append({name: module})
        for key, tensor in chain(module.named_parameters(name), module.named_buffers(name)):
            place, first_key = owners.setdefault(tensor, (len(runs) - 1, key))
            if place < len(runs) - 1:
                runs[place:] = [{k: v for run in runs[place:] for k, v in run.items()}]
                owners = {t: (min(at, place), key) for t, (at, key) in owners.items()}
                shared = shared or f"{first_key} and {key}"
                is_frozen &= isinstance(tensor, nn.Parameter) and not tensor.requires_grad
    if shared and wanted > len(runs):
        if is_frozen:
            return {}
        raise InputError(
            f"{shared} are one tensor, so the modules from the one to the other are one block; "
            f"make do with {len(runs)} blocks, or name the modules that start the later groups in "
            "runtime.split, which sends the tensor along with each batch"
        )
    return {next(iter(run)): nn.Sequential(OrderedDict(run)) for run in runs}
