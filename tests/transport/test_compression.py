"""`runtime.wire`."""

import pytest
import torch
from torch.linalg import vector_norm

from decoupled.batch import Batch, Nest
from decoupled.pipeline import messages as m
from decoupled.pipeline.copies import Copier
from decoupled.tensors import dense
from decoupled.transport import codec
from decoupled.transport.codec import Envelope
from decoupled.transport.compression import compress, decompress
from decoupled.transport.link import incoming, outgoing
from tests.cuda import simulated_gpus
from tests.helpers import CPU, bits, small, train

wires = pytest.mark.parametrize("wire", ["bfloat16", "int8", "int4"])
few_bits = pytest.mark.parametrize("wire", ["int8", "int4"])
# Rounding normally distributed numbers costs about 0.006 with 8 bits, and 0.11 with 4.
ERROR = {"bfloat16": 2**-8, "int8": 0.009, "int4": 0.15}


def crossed(message, wire, sender=1, peer=0):
    """What arrives, and the bytes of its tensors on the link."""
    content = outgoing(message, sender, peer, small(runtime__wire=wire))
    header, frames = codec.encode(Envelope(sender, 0.0, *content))
    size = sum(map(len, frames))
    envelope = codec.decode(header, lambda size: frames.pop(0).clone())
    return incoming(envelope.message, envelope.encodings, Copier(CPU)), size


def as_gradient(tensor, wire):
    return crossed(m.TrueGradient(0, (None, tensor)), wire)[0].gradients[1]


def errors(found, expected, dim=None):
    """The root mean square error, as a share of the numbers' own root mean square."""
    unit = expected.double().abs().max()
    difference = (found.double() - expected.double()) / unit
    return vector_norm(difference, dim=dim) / vector_norm(expected.double() / unit, dim=dim)


@wires
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
def test_a_tensor_keeps_its_form_and_nearly_its_values(wire, dtype):
    shapes = [(), (0, 3), (1,), (999,), (999, 1), (301, 3), (7, 51), (4, 3, 131), (3, 9, 5, 5)]
    for shape in shapes:
        plain = torch.randn(shape).to(dtype)
        # SparseNet has the batch last in memory. The others have gaps, or repeat their numbers.
        batch_last = torch.randn(shape[::-1]).to(dtype).permute(tuple(range(len(shape)))[::-1])
        for x in (
            plain,
            batch_last,
            torch.stack([plain, plain], -1)[..., 1],
            plain.expand(2, *shape),
        ):
            sent = x.clone()
            arrived, size = crossed(m.TrueGradient(0, (x,)), wire)
            (y,) = arrived.gradients
            assert (y.dtype, y.shape, y.stride()) == (dtype, x.shape, dense(x).stride())
            assert torch.equal(x, sent) and size <= x.nbytes
            assert not x.numel() or errors(y, x) < ERROR[wire]


@few_bits
@pytest.mark.parametrize("shape", [(4, 64, 768), (64, 1001), (8, 64, 7, 7)], ids=str)
def test_a_number_takes_little_more_than_its_bits(wire, shape):
    x = torch.randn(shape)
    size = crossed(m.TrueGradient(0, (x,)), wire)[1]
    assert 8 * size / x.numel() < {"int8": 8.7, "int4": 4.7}[wire]


@few_bits
@pytest.mark.parametrize(("dtype", "exponent"), [(torch.float32, 30), (torch.float64, 250)])
def test_each_token_has_its_own_scale(wire, dtype, exponent):
    sizes = torch.logspace(-exponent, exponent, 41, dtype=dtype)[:, None]
    x = torch.randn(41, 100, dtype=dtype)
    assert errors(as_gradient(x * sizes, wire) / sizes, x, 1).max() < 1.5 * ERROR[wire]


@few_bits
@pytest.mark.parametrize("shape", [(1, 768), (3, 257), (40, 96), (256, 10), (512, 128)], ids=str)
@pytest.mark.parametrize("kind", ["offset", "spread", "some tokens", "first tokens", "and tokens"])
def test_huge_features_and_tokens_cost_the_others_nothing(wire, shape, kind):
    x, huge = torch.randn(shape), [1, 2, shape[1] - 3]
    sizes = torch.tensor([3000.0, -2400.0, 500.0])
    if kind == "spread":
        x[:, huge] *= sizes
    else:
        x[:: {"some tokens": 3, "first tokens": 32}.get(kind, 1), huge] += sizes
    token_sizes = torch.ones(len(x), 1)
    if kind == "and tokens":
        token_sizes[::8] = 1000
    for tensor in (x * token_sizes, (x * token_sizes).T.contiguous().T):
        y = as_gradient(tensor, wire) / token_sizes
        usual = [k for k in range(shape[1]) if k not in huge]
        assert errors(y[:, usual], x[:, usual]) < ERROR[wire]
        assert errors(y[:, huge], x[:, huge]) < ERROR[wire]


@few_bits
def test_a_huge_feature_keeps_its_small_variations(wire):
    x, offsets = torch.randn(256, 128), torch.zeros(256, 128)
    offsets[:, 5], offsets[::64, 70] = 3000, -2400
    assert errors(as_gradient(x + offsets, wire) - offsets, x, 0).max() < 1.5 * ERROR[wire]


@few_bits
def test_a_few_tiny_tokens_do_not_pass_for_huge_features(wire):
    x, offsets = torch.randn(256, 128), 10.0 * (torch.arange(128) % 3 == 0)
    is_usual = torch.arange(256) % 20 > 0
    y = as_gradient((x + offsets) * torch.where(is_usual, 1, 1e-6)[:, None], wire) - offsets
    assert errors(y[is_usual], x[is_usual]) < 1.5 * ERROR[wire]


@few_bits
def test_features_of_every_size_arrive(wire):
    x = torch.randn(512, 96) * torch.logspace(-4, 4, 96)[torch.randperm(96)]
    assert errors(as_gradient(x, wire), x, 0).max() < 1.5 * ERROR[wire]


@few_bits
@pytest.mark.parametrize("shape", [(8, 32, 7, 7), (4, 6, 20, 20), (16, 40, 1, 1)], ids=str)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
def test_a_huge_channel_of_an_image_costs_the_others_nothing(wire, shape, layout):
    x = torch.randn(shape).relu().contiguous(memory_format=layout)
    x[:, 1] *= 1000
    x[:, 2] += 1000
    y = as_gradient(x, wire)
    assert errors(y, x, (0, 2, 3)).max() < 1.5 * ERROR[wire] and not y[x == 0].any()


@wires
@pytest.mark.parametrize("mask", [-torch.inf, torch.inf, torch.nan, -1e9, 1e9, torch.finfo().min])
@pytest.mark.parametrize("share", [0.001, 0.003, 0.5, 1])
def test_masked_values_survive_and_cost_the_others_nothing(wire, mask, share):
    x = torch.rand(40, 100).masked_fill(torch.rand(40, 100) < share, mask)
    x[0, 1], x[2] = -torch.inf, 0
    y = as_gradient(x, wire)
    torch.testing.assert_close(y, x, atol=ERROR[wire], rtol=2**-8, equal_nan=True)
    assert not y[2].any()


@few_bits
@pytest.mark.parametrize("mask", [-1e4, -1e9])
def test_scores_survive_two_added_masks_among_every_other_special_value(wire, mask):
    x = torch.rand(4, 48, 48) + torch.full((48, 48), mask).triu(1)
    x[..., 40:] += mask
    x[0, 0, :6] = torch.tensor([0, torch.nan, torch.inf, -torch.inf, 1e20, -1e30])
    y = as_gradient(x, wire)
    torch.testing.assert_close(y, x, atol=1.5 * ERROR[wire], rtol=2**-8, equal_nan=True)


@few_bits
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
def test_finite_numbers_stay_finite_at_the_ends_of_their_range(wire, dtype):
    limits = torch.finfo(dtype)
    for size in (limits.max, limits.tiny * 2**10):
        for low in (-1, -0.1):
            x = (torch.empty(64, 64, dtype=torch.float64).uniform_(low, 1) * size).to(dtype)
            assert errors(as_gradient(x, wire), x) < ERROR["int4"]


@few_bits
def test_a_gpu_gives_the_same_numbers_and_is_never_waited_for(wire):
    x = torch.randn(70, 131).relu()
    x[:, 3], x[5, ::2] = x[:, 3] + 1000, -1e9
    with simulated_gpus(1) as gpus:
        message = m.TrueGradient(0, (x.to("cuda:0"),))
        gpus.syncs.clear()
        (y,) = decompress(*compress(message, wire)).gradients
        assert y.is_cuda and not gpus.syncs
        y = y.cpu()
    assert torch.equal(y, as_gradient(x, wire))


@pytest.mark.parametrize(
    ("wire", "size"), [("float32", 4096), ("bfloat16", 2048), ("int8", 1468), ("int4", 956)]
)
def test_only_the_activation_and_gradients_are_compressed(wire, size):
    x = torch.randn(8, 128)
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


@wires
def test_a_boolean_mask_arrives_exactly_in_one_bit_each(wire):
    plain = torch.rand(3, 1, 7, 11) < 0.5
    for mask in (plain, plain.mT, plain[1:], plain.expand(3, 2, 7, 11), plain[:0]):
        batch = Batch(Nest((torch.zeros(0), mask)))
        arrived, size = crossed(m.Activation(0, batch, True), wire, 0, 1)
        torch.testing.assert_close(arrived.batch.inputs.tensors[1], dense(mask), check_stride=True)
        assert size == (mask.numel() + 7) // 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wire"),
    [
        ("digits", "int4"),
        ("escape", "int8"),
        pytest.param("digits", "bfloat16", marks=pytest.mark.extra),
    ],
)
def test_every_runtime_and_a_resume_give_the_same_bits(tmp_path, name, wire):
    changes = {"runtime__wire": wire, "schedule__lag": 2}
    expected = bits(small(name, steps=5, **changes))
    assert expected != bits(small(name, steps=5, schedule__lag=2))
    train(small(name, steps=3, runtime__kind="zmq", **changes), tmp_path)
    resumed = small(name, steps=5, runtime__kind="torch", **changes)
    assert bits(resumed, folder=tmp_path, resume=True) == expected
