"""Runs a traced model's blocks on PyTorch's fake CUDA tensors, which follow CUDA's autocast rules.

It needs a process of its own, since PyTorch registers its pretend GPU for good.
"""

from unittest.mock import patch

import torch
from torch._subclasses import FakeTensorMode

from decoupled.capture.copying import copy_model
from decoupled.splitting.tracing.split import split_model
from tests.splitting.habits import Residual
from tests.splitting.plain import through


class ByDevice(Residual):
    def forward(self, x):
        y = super().forward(x)
        # Autocast takes a softmax to float32 on a GPU, and leaves it in bfloat16 on a CPU.
        return x.to(y.softmax(1).dtype), y[:, :1] if y.is_cuda else y


def forms(tensors):
    return [((*x.shape,), x.dtype, x.device.type) for x in tensors]


def main():
    model, x = ByDevice(), torch.randn(3, 4)
    split = split_model(model, lambda model, tensors: model(*tensors), (x,), autocast=True)
    with FakeTensorMode(allow_non_fake_inputs=True):
        on_gpu = copy_model(model, lambda tensor: torch.empty(tensor.shape, device="cuda:0"))
        cases = [(model, x), (on_gpu, torch.empty(3, 4, device="cuda:0"))]
    found = []
    with patch.multiple(torch.cuda, is_available=lambda: True, is_bf16_supported=lambda: True):
        for each, inputs in cases:
            blocks = [split.block(each, number) for number in range(len(split.names))]
            with torch.autocast(inputs.device.type, torch.bfloat16):
                found.append(forms(through(blocks, inputs)))
    assert found == [
        [((3, 4), torch.bfloat16, "cpu"), ((3, 3), torch.bfloat16, "cpu")],
        [((3, 4), torch.float32, "cuda"), ((3, 1), torch.bfloat16, "cuda")],
    ], found


if __name__ == "__main__":
    main()
