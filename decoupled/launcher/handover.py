"""Before a run, a group that the coordinator did not start takes its objects and weights.

The coordinator sends each group an `Offer`. The group asks for pieces of whatever it lacks, a few
at a time, so that neither side ever holds more of the model than it needs. A request is an empty
`File`, whose `step` is the offset of the piece.
"""

import pickle
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import msgspec
import torch
from torch import Tensor, nn

from decoupled.blocks.frozen import hash_of
from decoupled.capture.mapping import ALIGNMENT
from decoupled.config.factories import LENT, is_lent
from decoupled.errors import InputError, RunError
from decoupled.launcher.memory import Needs, check_group
from decoupled.launcher.parcel import PYTHON, Description, Objects, Offer, Parcel, tensors_of
from decoupled.pipeline import messages as m
from decoupled.pipeline.job import Job
from decoupled.pipeline.serialisation import as_bytes, as_tensor
from decoupled.pipeline.topology import COORDINATOR, name_of
from decoupled.splitting.custom import ModelSource, adopt, model_from_factory
from decoupled.tensors import Named, packed
from decoupled.transport.codec import Envelope
from decoupled.transport.link import Link, error_of

_PIECE = 2 << 20  # bytes
_WINDOW = 8  # pieces that a group may have asked for and not yet got
_PICKLE, _TENSOR = "pickle ", "tensor "  # these begin the names of what can be asked for
_OFFER, _LACKING = "offer", "lacking"
_NOTHING = torch.empty(0, dtype=torch.uint8)


def hand_over(
    parcel: Parcel, link: Link, note: Callable[[str], None], interrupted: Callable[[], bool]
) -> None:
    """The coordinator's side. It returns once every group has all that it needs."""
    contents = {f"{_PICKLE}{k}": as_tensor(data) for k, data in enumerate(parcel.pickles)}
    contents |= {_TENSOR + name: _bytes_of(tensor) for name, tensor in parcel.tensors.items()}
    for group, offer in enumerate(parcel.offers):
        _send(link, group, m.File(0, _OFFER, as_tensor(msgspec.msgpack.encode(offer))))
    waiting = len(parcel.offers)
    while waiting:
        if interrupted():
            raise KeyboardInterrupt
        if (arrival := _receive(link, 0.1)) is None:
            continue
        group, request = arrival
        if isinstance(request, m.Done):
            waiting -= 1
        elif isinstance(request, m.File) and request.name == _LACKING:
            size = f"{request.step / 2**20:,.1f} MiB"
            note(f"sending {name_of(group)} {size} of weights that it lacks or has otherwise")
        elif isinstance(request, m.File) and request.name in contents:
            piece = contents[request.name][request.step :][:_PIECE].to("cpu", copy=True)
            _send(link, group, m.File(request.step, request.name, piece))
        else:
            raise RunError(f"{name_of(group)} asked for something that the coordinator lacks")


@contextmanager
def taken_over(job: Job, link: Link) -> Iterator[None]:
    """A group's side. Meanwhile, the job's settings name the coordinator's objects."""
    config, before = job.config, dict(LENT)
    origin = ModelSource(config.model.kind, config.seed, config.runtime)
    offer = msgspec.msgpack.decode(as_bytes(_next_file(link).data), type=Offer)
    check_group(Needs(offer.memory), config.runtime, name_of(link.node))
    lent, model, cutting = _objects(offer, link)
    if model is None:
        model = model_from_factory(origin.kind, origin.seed)
        own = dict(tensors_of(model))
    else:
        own = dict(model.named_buffers()) | _own_parameters(origin, offer)
    _fill(dict(tensors_of(model)), own, offer, link)
    del own
    _send(link, COORDINATOR, m.Done(0))
    try:
        LENT.update(lent)
        if model is not None:
            adopt(origin, job.outline.signature, model, cutting)
        yield
    finally:
        LENT.clear()
        LENT.update(before)


def _objects(offer: Offer, link: Link) -> Objects:
    cause = f"it runs Python {PYTHON}, and the coordinator {offer.python}"
    for number, size in enumerate(offer.pickles if offer.python == PYTHON else ()):
        _fetch({f"{_PICKLE}{number}": (data := torch.empty(size, dtype=torch.uint8))}, link)
        try:
            return Objects(*pickle.loads(as_bytes(data)))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
    if offer.pickles and not offer.is_optional:
        raise InputError(f"{name_of(link.node)} cannot load the coordinator's objects: {cause}")
    return Objects({})


def _own_parameters(origin: ModelSource, offer: Offer) -> Named:
    """Those of this machine's copy of the model, if it has one that takes no memory to look at."""
    if offer.is_mapped and not is_lent(origin.kind):
        with suppress(Exception):  # whatever is wrong here, the coordinator has the weights
            model = model_from_factory(origin.kind, origin.seed)
            return {name: x for name, x in tensors_of(model) if isinstance(x, nn.Parameter)}
    return {}


def _fill(tensors: Named, own: Named, offer: Offer, link: Link) -> None:
    """Give the needed `tensors` the coordinator's values, from `own` wherever those have them."""
    _require_alike(tensors, offer, link.node)
    values: Named = {}
    lacking: Named = {}
    for name in offer.needed:
        wanted, value = offer.tensors[name], own.get(name)
        if value is None or hash_of(value) != wanted.hash:
            value = lacking[name] = _room(wanted)
        elif value.is_cpu and not (wanted.is_trained or _lies_as(value, wanted)):
            value = _room(wanted).copy_(value)
        values[name] = value.detach()
    if size := sum(room.nbytes for room in lacking.values()):
        _send(link, COORDINATOR, m.File(size, _LACKING, _NOTHING))
        _fetch({_TENSOR + name: _bytes_of(room) for name, room in lacking.items()}, link)
    for name, value in values.items():
        tensors[name].data = value.to(tensors[name].device)


def _require_alike(tensors: Named, offer: Offer, group: int) -> None:
    def form(shape: tuple[int, ...], is_trained: bool) -> str:
        return f"{list(shape)}{' and frozen' * (not is_trained)}"

    here = {name: form(x.shape, x.requires_grad) for name, x in tensors.items()}
    there = {name: form(each.shape, each.is_trained) for name, each in offer.tensors.items()}
    for name in here | there:
        if here.get(name) != there.get(name):
            raise InputError(
                f"{name_of(group)} has another model than the coordinator: its {name} is "
                f"{here.get(name, 'absent')}, not {there.get(name, 'absent')}"
            )


def _room(wanted: Description) -> Tensor:
    """Laid out as the coordinator's tensor is, so that products with it have the same bits."""
    dtype = getattr(torch, wanted.hash.partition(" ")[0])
    size = torch.Size(wanted.shape).numel() * dtype.itemsize
    data = torch.empty(size + ALIGNMENT, dtype=torch.uint8)
    start = (wanted.alignment - data.data_ptr()) % ALIGNMENT
    return data[start : start + size].view(dtype).as_strided(wanted.shape, wanted.strides)


def _lies_as(value: Tensor, wanted: Description) -> bool:
    return (value.stride(), value.data_ptr() % ALIGNMENT) == (wanted.strides, wanted.alignment)


def _fetch(rooms: Named, link: Link) -> None:
    pieces = [(name, at) for name, room in rooms.items() for at in range(0, len(room), _PIECE)]
    requests = deque(m.File(at, name, _NOTHING) for name, at in pieces)
    for number, (name, at) in enumerate(pieces):
        while requests and len(pieces) - len(requests) < number + _WINDOW:
            _send(link, COORDINATOR, requests.popleft())
        rooms[name][at : at + _PIECE].copy_(_next_file(link).data)


def _next_file(link: Link) -> m.File:
    while (arrival := _receive(link, None)) is None:
        pass
    if arrival[0] != COORDINATOR or not isinstance(arrival[1], m.File):
        raise RunError(f"{name_of(arrival[0])} spoke out of turn before the run began")
    return arrival[1]


def _receive(link: Link, timeout: float | None) -> tuple[int, m.Message] | None:
    if (envelope := link.receive(timeout)) is None or envelope.message is None:
        return None
    if isinstance(envelope.message, m.Failure):
        raise error_of(envelope.message)
    return envelope.sender, envelope.message


def _send(link: Link, peer: int, message: m.Message) -> None:
    link.send(peer, Envelope(link.node, 0.0, message))


def _bytes_of(tensor: Tensor) -> Tensor:
    return packed(tensor).view(torch.uint8)
