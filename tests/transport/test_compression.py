"""`runtime.wire`."""

import pytest
import torch

from decoupled.batch import Batch, Nest
from decoupled.pipeline import messages as m
from decoupled.pipeline.copies import Copier
from decoupled.transport import codec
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
