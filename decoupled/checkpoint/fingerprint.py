"""A few words for each part of a model and its data, which a resume must find unchanged."""

import re

import torch
from torch import Tensor, nn

from decoupled.checkpoint.store import Checkpoint
from decoupled.checkpoint.weights import sha256, weights_in
from decoupled.errors import InputError
from decoupled.pipeline.job import Job
from decoupled.seeds import seeded_globals
from decoupled.splitting.custom import source_of
from decoupled.tasks.bandit import Bandit
from decoupled.tasks.episodes import EpisodeTask
from decoupled.tasks.task import Task

Fingerprint = dict[str, str]
BLOCKS = "its blocks"
LEAN = "what crosses its cuts"  # absent if masks and frozen weights cross them too
_MOST_NAMED = 3


def model_fingerprint(job: Job) -> Fingerprint:
    """Its structure, and none of its values. A built-in network follows from the settings."""
    if (source := source_of(job.network)) is None:
        return {}
    model = source.given
    found = {LEAN: "only what must"} if job.outline.signature.lean else {}
    for name, parameter in model.named_parameters():
        frozen = "" if parameter.requires_grad else ", frozen"
        found[f"the parameter {name}"] = _form(parameter) + frozen
    for name, buffer in model.named_buffers():
        found[f"the buffer {name}"] = _form(buffer)
    for name, module in model.named_modules(remove_duplicate=False):
        # Another's `extra_repr` may hold values or addresses.
        is_pytorchs = type(module).__module__.startswith("torch.nn.modules.")
        options = module.extra_repr() if is_pytorchs else ""
        found[f"the module {name}".strip()] = f"{type(module).__name__}({options})"
    return found | {BLOCKS: ", ".join(f"{p.name} of {p.parameters}" for p in job.plans())}


def data_fingerprint(task: Task) -> Fingerprint:
    if own := getattr(task, "fingerprint", None):
        return own()
    if isinstance(task, EpisodeTask):
        return _environment(task)
    if isinstance(task, Bandit):
        images, labels = task.draw(0)
        return {"the first batch": f"{_form(images)} {sha256([images, labels])[:12]}"}
    inputs = task.example().tensors
    return {"the inputs": ", ".join(f"{list(x.shape[1:])} {x.dtype}" for x in inputs)}


def require_same(what: str, saved: Fingerprint, now: Fingerprint) -> None:
    changes = [
        f"{key}: {now.get(key, 'absent'):.200}, not {saved.get(key, 'absent'):.200}"
        for key in now | saved
        if now.get(key) != saved.get(key)
    ]
    if changes:
        more = f"; and {len(changes) - _MOST_NAMED} more" * (len(changes) > _MOST_NAMED)
        raise InputError(
            f"cannot resume, as the {what} has changed since the run was saved. "
            f"{'; '.join(changes[:_MOST_NAMED])}{more}"
        )


def require_same_tensors(checkpoint: Checkpoint, job: Job) -> None:
    """For a checkpoint with no fingerprint."""
    saved = {name: named for name, named in weights_in(checkpoint).items() if name != "task"}
    blocks = job.build(None, torch.device("cpu"))
    names = sorted(name for name in checkpoint.files if not re.fullmatch(r"group\d+", name))
    before, now = (
        {BLOCKS: " ".join(names)},
        {BLOCKS: " ".join(sorted(job.block_names()))},
    )
    for block in blocks:
        # Names within a block differ from release to release; their shapes do not.
        own = block.weights.values | block.buffers
        now[block.name] = ", ".join(sorted(map(_form, own.values())))
        before[block.name] = ", ".join(sorted(map(_form, saved.get(block.name, {}).values())))
    require_same("model", before, now)


def _environment(task: EpisodeTask) -> Fingerprint:
    with seeded_globals(0):
        env = task.make_env()
    bare = env.unwrapped
    found = {
        "the environment": bare.spec.id if bare.spec else type(bare).__name__,
        "its observations": repr(env.observation_space),
        "its actions": repr(env.action_space),
        "its time limit": str(task.cap),
    }
    env.close()
    return {key: re.sub(r" at 0x[0-9a-f]+", "", text) for key, text in found.items()}


def _form(tensor: Tensor) -> str:
    if nn.parameter.is_lazy(tensor):
        return "lazy"
    return f"{list(tensor.shape)} {str(tensor.dtype).removeprefix('torch.')}"
