"""What a coordinator has ready for groups that it did not start: the user's objects, and weights.

`handover.py` delivers it.
"""

import sys
import sysconfig
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from itertools import chain
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import torch
import torch.distributed as dist
from msgspec import Struct
from torch import Tensor, nn

from decoupled.blocks.frozen import hash_of
from decoupled.capture.mapping import ALIGNMENT, MappedFiles
from decoupled.capture.parts import walk
from decoupled.capture.pickling import Pickler
from decoupled.config.factories import LENT, is_lent
from decoupled.config.keys import settings_of
from decoupled.errors import InputError
from decoupled.launcher.devices import spans_machines
from decoupled.launcher.memory import needs_of
from decoupled.losses.supervised import LENT_CRITERION, SupervisedLoss
from decoupled.pipeline.job import Job
from decoupled.splitting.custom import Source, source_of
from decoupled.splitting.cutting import Cutting
from decoupled.tasks.supervised import SupervisedTask
from decoupled.tasks.task import Task
from decoupled.tensors import Named, dense, is_dense

PYTHON = "{}.{}".format(*sys.version_info)


class Objects(NamedTuple):
    """What is pickled. The model's parameters have their shapes, and no values."""

    lent: dict[str, Any]
    model: nn.Module | None = None
    cutting: Cutting | None = None


class Description(Struct, frozen=True):
    """One of the model's parameters or buffers."""

    hash: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    alignment: int
    is_trained: bool


class Offer(Struct, frozen=True):
    """What one group can ask for."""

    python: str = PYTHON
    pickles: tuple[int, ...] = ()  # their sizes; the first one that the group can load will do
    is_optional: bool = True  # whether the config names all that they hold
    tensors: dict[str, Description] = {}
    needed: tuple[str, ...] = ()  # of those, by this group
    is_mapped: bool = False  # whether the model's factory maps them from files, taking no memory
    memory: dict[str, int] = {}  # the group's `Needs`


@dataclass
class Parcel:
    offers: list[Offer]  # by group
    pickles: list[bytes] = field(default_factory=list)
    tensors: Named = field(default_factory=dict)


def has_handover(job: Job) -> bool:
    """Whether the groups may have other objects or weights than the coordinator."""
    kind = job.config.model.kind
    if _ranks_have_the_objects(job):
        return is_lent(kind)
    is_users = ":" in kind or _needs_criterion(job) or bool(_lent_names(job))
    return is_users and spans_machines(job.config.runtime)


def make_parcel(job: Job, task: Task) -> Parcel | None:
    """Refuses objects that groups will need, and that cannot be sent."""
    if not has_handover(job):
        return None
    source, lent = source_of(job.network), {name: LENT[name] for name in _lent_names(job)}
    if isinstance(task, SupervisedTask) and _needs_criterion(job):
        lent[LENT_CRITERION] = task.criterion
    is_everywhere = _ranks_have_the_objects(job)
    pickles = [] if is_everywhere else _pickles(lent, source)
    tensors = {
        k: x if is_dense(x) else dense(x) for k, x in tensors_of(source.given if source else None)
    }
    described, files = {name: _describe(x) for name, x in tensors.items()}, MappedFiles()
    offers = []
    for group in job.topology.groups:
        needed = list(tensors) if is_everywhere else _needed(job, group, lent.get(LENT_CRITERION))
        offers.append(
            Offer(
                pickles=tuple(map(len, pickles)),
                is_optional=not (lent or is_lent(job.config.model.kind)),
                tensors=described,
                needed=tuple(needed),
                memory=dict(needs_of(job, task, group)),
                is_mapped=any(files.place_of(tensors[name]) for name in needed),
            )
        )
    return Parcel(offers, pickles, tensors)


def tensors_of(model: nn.Module | None) -> list[tuple[str, Tensor]]:
    """The parameters and buffers that are plain bytes."""
    named = () if model is None else chain(model.named_parameters(), model.named_buffers())
    plain = ((name, x) for name, x in named if type(x) in (Tensor, nn.Parameter))
    return [(name, x) for name, x in plain if x.layout is torch.strided and not x.is_quantized]


def blank(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """It stands for a weight, and takes no memory."""
    is_real = dtype.is_floating_point or dtype.is_complex
    return torch.full((), torch.nan if is_real else 0, dtype=dtype).expand(shape)


def _ranks_have_the_objects(job: Job) -> bool:
    """Under torchrun every rank runs the script that called `decoupled.train`."""
    is_rank = dist.is_torchelastic_launched() and job.config.runtime.kind == "torch"
    return is_rank and is_lent(job.config.task.kind)


def _needs_criterion(job: Job) -> bool:
    loss = job.outline.loss
    return loss.kind.endswith(f":{SupervisedLoss.__name__}") and not loss.options


def _lent_names(job: Job) -> list[str]:
    """Of the objects in the settings that a group may use, other than the model."""
    settings = settings_of(job.config).items()
    given = (value for key, value in settings if key != "model.kind" and key[:5] != "task.")
    return [value for value in given if isinstance(value, str) and is_lent(value)]


def _describe(tensor: Tensor) -> Description:
    alignment = tensor.data_ptr() % ALIGNMENT
    alignment -= alignment % tensor.itemsize
    shape, is_trained = tuple(tensor.shape), tensor.requires_grad
    return Description(hash_of(tensor), shape, tensor.stride(), alignment, is_trained)


def _needed(job: Job, group: int, criterion: object) -> list[str]:
    """The tensors of the group's blocks and local head, and the frozen ones that its loss holds."""
    if (source := source_of(job.network)) is None:
        return []
    numbers = chain(job.topology.blocks(group), *job.local_heads[group : group + 1])
    modules = [source.cutting.module(source.given, number) for number in numbers]
    used = {tensor for module in modules for _, tensor in tensors_of(module)}
    if job.has_loss(group):
        parts = (part for _, part, _ in walk(criterion) if isinstance(part, Tensor))
        used |= {part for part in parts if not part.requires_grad}
    return [name for name, tensor in tensors_of(source.given) if tensor in used]


def _pickles(lent: dict[str, Any], source: Source | None) -> list[bytes]:
    """One that names the user's modules, for a group that has them; and one that holds them."""
    weights = {x for _, x in tensors_of(source.given if source else None)}
    tries = [Objects(lent, source.given, source.cutting)] if source else []
    if not (source and is_lent(source.origin.kind)):
        tries.append(Objects(lent))  # each group calls the model's factory
    for objects in tries:
        found = [_pickled(objects, weights, modules) for modules in ([], _users_modules())]
        if pickles := [each for each in found if isinstance(each, bytes)]:
            return list(dict.fromkeys(pickles))
    for name, value in lent.items():
        if not isinstance(error := _pickled(value, weights, []), bytes):
            what = "the loss or score" if name == LENT_CRITERION else name.partition(":")[2]
            raise InputError(
                f"{what} cannot be sent to the groups' machines: {error}. Remove that from it, or "
                "run a script that calls decoupled.train under torchrun"
            )
    raise InputError(
        f"the model cannot be sent to the groups' machines: {found[0]!s}. Put a function that "
        "makes it on every machine, and name that in a config as model.kind = 'module:function'"
    )


def _pickled(
    value: object, weights: Collection[Tensor], modules: list[ModuleType]
) -> bytes | Exception:
    """With no values for the parameters among `weights`, and with the code of those modules."""

    class Hollowing(Pickler):
        def data_of(self, parameter: nn.Parameter) -> Any:
            return _Blank(parameter) if parameter in weights else parameter.data

    try:
        with _by_value(modules):
            Hollowing(file := BytesIO()).dump(value)
    except Exception as error:
        return error
    return file.getvalue()


class _Blank:
    """It is unpickled as a `blank`."""

    def __init__(self, like: Tensor) -> None:
        self._arguments = tuple(like.shape), like.dtype

    def __reduce__(self) -> Any:
        return blank, self._arguments


def _users_modules() -> list[ModuleType]:
    """Those that are not installed, and so may be on no other machine."""
    sites = [entry for entry in sys.path if any(Path(entry).glob("*.dist-info"))]
    folders = [*sites, sysconfig.get_path("stdlib"), str(Path(__file__).parents[1])]
    installed = tuple(f"{Path(folder).absolute()}/" for folder in folders)
    found = []
    for name, module in [*sys.modules.items()]:
        if type(module) is ModuleType and module.__name__ == name:
            file = str(vars(module).get("__file__"))
            if file.endswith(".py") and not file.startswith(installed) and Path(file).is_file():
                found.append(module)
    return found


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    known = cloudpickle.list_registry_pickle_by_value()
    added = {module for module in modules if module.__name__ not in known}
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
