import warnings

import pytest
import torch

from decoupled.errors import FatalError
from decoupled.pipeline import messages as m
from decoupled.transport.codec import Envelope, decode, encode

DTYPES = {x for x in vars(torch).values() if isinstance(x, torch.dtype) and ".q" not in str(x)}


def crossed(tensor):
    header, frames = encode(Envelope(0, 0.0, m.Norms(0, tensor)))
    return decode(header, lambda size: frames.pop(0).clone()).message.values


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("dtype", sorted(DTYPES, key=str), ids=str)
def test_every_dtype_crosses_with_its_bytes_and_strides(dtype):
    data = torch.randint(2 if dtype is torch.bool else 256, (2, 3 * dtype.itemsize)).byte()
    for sent in (data.view(dtype), data.view(dtype).T, data[:0].view(dtype)):
        arrived = crossed(sent)
        assert (arrived.dtype, arrived.shape, arrived.stride()) == (
            dtype,
            sent.shape,
            sent.stride(),
        )
        assert arrived.untyped_storage().tolist() == data.flatten().tolist() or not len(sent)


def test_a_lazily_conjugated_tensor_keeps_its_values():
    x = torch.randn(3, dtype=torch.complex64)
    for view in (x.conj(), x.conj().imag):
        assert torch.equal(crossed(view), view)


def test_a_tensor_that_is_more_than_its_bytes_is_refused():
    with warnings.catch_warnings(action="ignore"):
        quantised = torch.quantize_per_tensor(torch.ones(2), 0.1, 0, torch.qint8)
    for tensor in (quantised, torch.eye(2).to_sparse()):
        with pytest.raises(FatalError, match="make it a plain tensor"):
            crossed(tensor)
