"""`runtime.wire` and `emulate.link_mbit`."""

import pytest
import torch

from decoupled.batch import Batch, Nest
from decoupled.checkpoint.folder import RunFolder
from decoupled.pipeline import messages as m
from decoupled.pipeline.copies import Copier
from decoupled.transport import codec, emulation
from decoupled.transport.codec import Envelope
from decoupled.transport.compression import BLOCK
from decoupled.transport.link import incoming, outgoing
from tests.helpers import CPU, bits, small, train

wires = pytest.mark.parametrize("wire", ["bfloat16", "int8"])


def crossed(message, wire, sender=1, peer=0):
    """What arrives, and the bytes of its tensors on the link."""
    content = outgoing(message, sender, peer, small(runtime__wire=wire))
    header, frames = codec.encode(Envelope(sender, 0.0, *content))
    size = sum(map(len, frames))
    envelope = codec.decode(header, lambda size: frames.pop(0).clone())
    return incoming(envelope.message, envelope.encodings, Copier(CPU)), size


def as_gradient(tensor, wire):
    return crossed(m.TrueGradient(0, (None, tensor)), wire)[0].gradients[1]


@wires
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("shape", [(), (0, 3), (1,), (7, 50), (4, 3, BLOCK)], ids=str)
def test_a_tensor_keeps_its_form_and_nearly_its_values(wire, dtype, shape):
    x = torch.randn(shape).to(dtype).permute(tuple(reversed(range(len(shape)))))
    sent = x.clone()
    y = as_gradient(x, wire)
    assert (y.dtype, y.stride()) == (dtype, x.stride()) and torch.equal(x, sent)
    step = float(x.abs().max()) / 125 if x.numel() and wire == "int8" else 0
    torch.testing.assert_close(y, x, atol=step / 2, rtol=2**-8)


def test_each_block_has_its_own_scale():
    x = torch.randn(7, BLOCK) * torch.logspace(-30, 30, 7)[:, None]
    miss = (as_gradient(x, "int8") - x).abs().amax(1) / x.abs().amax(1)
    assert (miss > 0).all() and (miss < 1 / 249).all()


@wires
@pytest.mark.parametrize("mask", [-torch.inf, torch.inf, torch.nan, -1e9, torch.finfo().min])
def test_masked_values_survive_and_cost_the_others_nothing(wire, mask):
    x = torch.rand(3, BLOCK)
    x[0, ::2], x[0, 1], x[1], x[2] = mask, -torch.inf, mask, 0
    y = as_gradient(x, wire)
    torch.testing.assert_close(y, x, atol=1 / 249, rtol=2**-8, equal_nan=True)
    assert not y[2].any()


@pytest.mark.parametrize(("wire", "size"), [("float32", 4096), ("bfloat16", 2048), ("int8", 1088)])
def test_only_the_activation_and_gradients_are_compressed(wire, size):
    x = torch.randn(8, BLOCK)
    batch = Batch(Nest((x, x, x.long())), Nest.of(x), x)
    arrived, total = crossed(m.Activation(0, batch, True), wire, 0, 1)
    assert total == size + 5 * x.nbytes
    assert torch.equal(arrived.batch.inputs.tensors[1], x)
    for kind in (m.Synthetic, m.TrueGradient, m.FirstSweep):
        assert crossed(kind(0, (x, None, x)), wire)[1] == 2 * size
    only = Batch(Nest((x,)))
    for message, sender in [
        (m.Activation(0, only, True), -1),
        (m.Activation(0, Batch(Nest((x.int(),))), True), 1),
        (m.Inference(0, only, True), 1),
        (m.Norms(0, x), 1),
    ]:
        assert crossed(message, wire, sender)[1] == x.nbytes


@pytest.mark.slow
@pytest.mark.parametrize(("name", "wire"), [("digits", "bfloat16"), ("escape", "int8")])
def test_every_runtime_and_a_resume_give_the_same_bits(tmp_path, name, wire):
    changes = {"runtime__wire": wire, "schedule__lag": 2}
    expected = bits(small(name, steps=5, **changes))
    assert expected != bits(small(name, steps=5, schedule__lag=2))
    train(small(name, steps=3, runtime__kind="zmq", **changes), tmp_path)
    resumed = small(name, steps=5, runtime__kind="torch", **changes)
    assert bits(resumed, folder=tmp_path, resume=True) == expected


def test_messages_queue_on_their_own_link_and_arrive_when_due(monkeypatch):
    now = 100.0
    monkeypatch.setattr(emulation.time, "time", lambda: now)
    links = emulation.SlowLinks(small(emulate__link_mbit=8, emulate__link_ms=250).emulate)
    megabyte, none = m.Norms(0, torch.zeros(250_000)), m.Mark(0)
    sent = [(1, megabyte), (1, megabyte), (1, none), (2, megabyte)]
    due = [links.due(peer, message) for peer, message in sent]
    assert due == [101.25, 102.25, 102.25, 101.25]
    for number, when in enumerate(due):
        links.hold(Envelope(number, when, none))
    assert links.wait() == 1.25
    now = 200.0
    assert links.wait() == 0 and [links.release().sender for _ in due] == [0, 3, 1, 2]
    assert links.wait() is None and links.due(1, megabyte) == 201.25


def test_a_run_cannot_beat_its_links_bandwidth(tmp_path):
    config = small(runtime__kind="zmq", emulate__link_mbit=0.8, task__eval_samples=1)
    assert bits(config, folder=tmp_path) == bits(small())
    images = config.steps * config.task.batch * 64 * 4  # bytes, to the first group
    assert RunFolder(tmp_path).metrics()[-1]["seconds"] > images / 1e5
