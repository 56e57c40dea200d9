"""What all the Triton programs share: how they are compiled and launched, and masked tiles."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import torch
import triton  # type: ignore[import-untyped]
from triton import language as tl

Flag: TypeAlias = tl.int1
Pointer: TypeAlias = tl.tensor
Tile: TypeAlias = tl.tensor
# Loads keep their place in a loop. With no limit stated, ptxas spills to meet one of its own.
OPTIONS = {"num_stages": 1, "maxnreg": 255}
_Function = TypeVar("_Function", bound=Callable[..., Any])


def program(function: Callable[..., None]) -> Any:
    """A function for `launch`. It is compiled once, whatever the sizes and the addresses, so a
    shrinking batch costs no compilation, and alignment cannot change the order of a sum."""
    return triton.jit(function, do_not_specialize=list(inspect.signature(function).parameters))


def inlined(function: _Function) -> _Function:
    """A function that programs call."""
    return cast(_Function, triton.jit(function))


def launch(function: Any, grid: tuple[int, ...], *arguments: Any) -> None:
    """The first argument is a tensor. Triton itself would take the current GPU, not its own."""
    with torch.cuda.device_of(arguments[0]):
        function[grid](*arguments, **OPTIONS)


def is_interpreted() -> bool:
    """With TRITON_INTERPRET=1, programs run slowly in NumPy, on tensors of any device."""
    return bool(triton.knobs.runtime.interpret)


def tiles(count: int, size: tl.constexpr) -> int:
    return -(-count // size.value)


def require(tensor: torch.Tensor, *shape: int) -> torch.Tensor:
    """The programs trust their pointers, so every tensor from outside is checked here."""
    if tensor.dtype is not torch.float32 or tensor.shape != shape:
        found = f"{tensor.dtype} of {list(tensor.shape)}"
        raise ValueError(f"the Triton kernel expected float32 of {list(shape)}, not {found}")
    return tensor


def contiguous(tensor: torch.Tensor, *shape: int) -> torch.Tensor:
    """For a program to read, row after row."""
    return require(tensor, *shape).contiguous()


class Matrix(NamedTuple):
    """Outside its bounds it reads as zero, and is not written."""

    start: Pointer
    height: int
    width: int
    row_step: int
    column_step: int


@inlined
def matrix(start: Pointer, height: int, width: int) -> Matrix:
    return Matrix(start, height, width, width, 1)


@inlined
def transposed(m: Matrix) -> Matrix:
    return Matrix(m.start, m.width, m.height, m.column_step, m.row_step)


@inlined
def _places(m: Matrix, rows: Tile, columns: Tile) -> tuple[Tile, Tile]:
    inside = ((rows >= 0) & (rows < m.height))[:, None] & (columns < m.width)[None, :]
    return m.start + (rows * m.row_step)[:, None] + (columns * m.column_step)[None, :], inside


@inlined
def read(m: Matrix, rows: Tile, columns: Tile) -> Tile:
    places, inside = _places(m, rows, columns)
    return tl.load(places, inside, 0.0)


@inlined
def write(m: Matrix, rows: Tile, columns: Tile, values: Tile) -> None:
    places, inside = _places(m, rows, columns)
    tl.store(places, values, inside)


@inlined
def read_row(m: Matrix, row: int, columns: Tile) -> Tile:
    """[1, columns]. The row must exist."""
    places = m.start + row * m.row_step + columns * m.column_step
    return tl.load(places, columns < m.width, 0.0)[None, :]


@inlined
def multiply_add(a: Tile, b: Tile, total: Tile) -> Tile:
    return tl.dot(a, b, total, input_precision="ieee")  # the default would round to TF32


@inlined
def tanh(x: Tile) -> Tile:
    """Near zero, where 1 - e would cancel, by its series."""
    e, square = tl.exp(-2 * tl.abs(x)), tl.minimum(x * x, 1.0)
    near = x * (1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
    return tl.where(tl.abs(x) < 0.2, near, tl.where(x < 0, e - 1, 1 - e) / (1 + e))


@inlined
def softmax(x: Tile, height: int) -> tuple[Tile, Tile]:
    """Down the first `height` rows, and its logarithm. Both are zero below them."""
    real = (tl.arange(0, x.shape[0]) < height)[:, None]
    shifted = x - tl.max(tl.where(real, x, -float("inf")), 0, keep_dims=True)
    e = tl.where(real, tl.exp(shifted), 0.0)
    total = tl.sum(e, 0, keep_dims=True)
    return e / total, tl.where(real, shifted - tl.log(total), 0.0)
