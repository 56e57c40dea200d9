"""Checkpoints of earlier formats, brought up to today's as they are read."""

from typing import Any

from torch import Tensor

from decoupled.batch import Batch, Nest, Packing
from decoupled.errors import InputError
from decoupled.optimisation.weights import WeightsState
from decoupled.pipeline.coordinator import TASK_FILE
from decoupled.pipeline.saving import LOSS_FILE
from decoupled.pipeline.serialisation import pack_state, unpack_state
from decoupled.pipeline.topology import Topology, name_of


def from_format_1(files: dict[str, Tensor], topology: Topology, step: int) -> None:
    """Format 1 differs in what is in flight. Its losses ran in the coordinator, so the last
    group held their gradients as messages, with the bandit's actions and rewards."""
    for group in topology.groups:
        if (name := name_of(group)) in files:
            try:
                flight = _in_flight(unpack_state(files[name], dict[str, Any]), group, topology)
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                raise InputError(f"{name} is malformed: {error!r}") from None
            files[name] = pack_state(flight, name, step)


def from_format_2(files: dict[str, Tensor], topology: Topology, step: int) -> None:
    """Format 2 has other names for a stash's own gradient, and for the local head in the file of
    the one rule that had a state. With remote groups, it kept a loss's state with the task's."""
    flights = {name_of(group) for group in topology.groups}
    for name in [name for name in files if name in flights or name.startswith("corrected-")]:
        state = unpack_state(files[name], dict[str, Any])
        try:
            if name in flights:
                for stash in state["stashes"]:
                    stash["own_gradient"] = stash.pop("seed")
            else:
                state["$head"] = state.pop("head")
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{name} is malformed: {error!r}") from None
        files[name] = pack_state(state, name, step)
    task = unpack_state(files[TASK_FILE], dict[str, Any]) if TASK_FILE in files else {}
    if LOSS_FILE in task:
        loss = WeightsState({}, {"own": {}, "memory": task.pop(LOSS_FILE)})
        files[LOSS_FILE] = pack_state(loss, LOSS_FILE, step)
        files[TASK_FILE] = pack_state(task, TASK_FILE, step)


def _in_flight(old: dict[str, Any], group: int, topology: Topology) -> dict[str, Any]:
    is_last = group == topology.last
    feedback = {step: rest for step, *rest in old["true"]} if is_last else {}
    return {
        "applied": old["applied"],
        "stashes": [_stash(stash, feedback.get(stash["step"])) for stash in old["stashes"]],
        "synthetic": [{"step": step, "gradients": g} for step, g in old["synthetic"]],
        "true": [{"step": step, "gradients": g} for step, g, *_ in old["true"] if not is_last],
    }


def _stash(old: dict[str, Any], feedback: list[Any] | None) -> dict[str, Any]:
    seed, action, reward = feedback or (None, None, None)
    targets = None if action is None else Nest.of({"action": action, "reward": reward})
    return {
        "step": old["step"],
        "tapes": [tape | {"prediction": tape["guess"]} for tape in old["passes"]],
        "chunks": [
            (inputs, None if rows is None else Packing((len(rows),), (rows,)))
            for inputs, rows in old["ticks"]
        ],
        "labels": Batch(targets=targets, mask=old["valid"], count=old["valid_count"]),
        "seed": seed,
        "kept": old["kept"],
    }
