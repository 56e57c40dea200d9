"""Copies between the host and a GPU that hold up neither: pinned memory, and their own streams."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from decoupled.tensors import dense, map_tensors

T = TypeVar("T")


class Download:
    """Tensors on their way to the host. Any thread may wait for them."""

    def __init__(self, tensors: list[Tensor], done: Any = None) -> None:
        self._tensors, self._done = tensors, done

    def wait(self) -> list[Tensor]:
        if self._done is not None:
            with torch.cuda.device(self._done.device):  # else a new thread would start GPU 0
                self._done.synchronize()
        return self._tensors


class Copier:
    """For one node. On the CPU it copies nothing."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.on_gpu = device, device.type == "cuda"
        if self.on_gpu:
            self._up, self._down = torch.cuda.Stream(device), torch.cuda.Stream(device)

    def upload(self, tree: T) -> T:
        """Its CPU tensors on the device, for whatever is launched from now on."""
        return map_tensors(self._upload, tree) if self.on_gpu else tree

    def download(self, tensors: Sequence[Tensor]) -> Download:
        """Begins once the work launched so far is done."""
        if all(tensor.is_cpu for tensor in tensors):
            return Download(list(tensors))
        self._down.wait_stream(torch.cuda.current_stream(self.device))
        with torch.cuda.stream(self._down):
            copies = [tensor if tensor.is_cpu else self._download(tensor) for tensor in tensors]
        done = torch.cuda.Event(blocking=True)  # its waiter sleeps, and does not spin
        done.record(self._down)
        return Download(copies, done)

    def _upload(self, tensor: Tensor) -> Tensor:
        if not tensor.is_cpu:
            return tensor
        pinned, stream = dense(tensor).pin_memory(), torch.cuda.current_stream(self.device)
        with torch.cuda.stream(self._up):
            copy = pinned.to(self.device, non_blocking=True)
        stream.wait_stream(self._up)
        copy.record_stream(stream)
        return copy

    def _download(self, tensor: Tensor) -> Tensor:
        tensor.record_stream(self._down)
        pinned = torch.empty_like(tensor, device="cpu", pin_memory=True)
        return pinned.copy_(tensor, non_blocking=True)
