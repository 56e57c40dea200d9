"""The programs for the blocks at a recurrent network's two ends. `Routines` defines them."""

from decoupled.sparsenet.kernels import routines
from decoupled.sparsenet.kernels.triton.tiles import (
    Matrix,
    Pointer,
    Tile,
    inlined,
    matrix,
    multiply_add,
    program,
    read,
    read_row,
    softmax,
    tl,
    transposed,
    write,
)

SAMPLES = tl.constexpr(16)
FEATURES = tl.constexpr(64)
SLOTS = tl.constexpr(16)  # the most that a head may have
DEPTH = tl.constexpr(16)  # terms that a product adds at a time
_LEAK, _EPSILON = tl.constexpr(routines.LEAK), tl.constexpr(routines.NORM_EPSILON)


@inlined
def _linear(
    x: Matrix, weight: Pointer, bias: Pointer, output: Matrix, at: Tile, leak: float
) -> None:
    own = transposed(matrix(weight, output.width, x.width))
    for first in range(0, output.width, FEATURES):
        features, y = first + tl.arange(0, FEATURES), tl.zeros((SAMPLES, FEATURES), tl.float32)
        for term in range(0, x.width, DEPTH):
            terms = term + tl.arange(0, DEPTH)
            y = multiply_add(read(x, at, terms), read(own, terms, features), y)
        y += read_row(matrix(bias, 1, output.width), 0, features)
        write(output, at, features, tl.where(y < 0, leak * y, y))


@program
def embed(
    x: Pointer, n: int, inputs: int, width: int,
    weight0: Pointer, bias0: Pointer, weight1: Pointer, bias1: Pointer,
    output: Pointer, normed: Pointer, inverse: Pointer,
) -> None:  # fmt: skip
    """Grid: tiles of samples. `output` holds the first product until the second replaces it."""
    at = tl.program_id(0).to(tl.int64) * SAMPLES + tl.arange(0, SAMPLES)
    hidden, lanes = matrix(output, n, width), tl.arange(0, FEATURES)
    _linear(matrix(x, n, inputs), weight0, bias0, hidden, at, 1.0)
    tl.debug_barrier()
    mean, variance = tl.zeros((SAMPLES, 1), tl.float32), tl.zeros((SAMPLES, 1), tl.float32)
    for first in range(0, width, FEATURES):
        mean += tl.sum(read(hidden, at, first + lanes), 1, keep_dims=True) / width
    for first in range(0, width, FEATURES):
        centred = read(hidden, at, first + lanes) - mean
        centred = tl.where((first + lanes < width)[None, :], centred, 0.0)
        variance += tl.sum(centred * centred, 1, keep_dims=True) / width
    factor = 1 / tl.sqrt_rn(variance + _EPSILON)
    write(matrix(inverse, n, 1), at, tl.arange(0, 1), factor)
    for first in range(0, width, FEATURES):
        features = first + lanes
        write(matrix(normed, n, width), at, features, (read(hidden, at, features) - mean) * factor)
    tl.debug_barrier()
    _linear(matrix(normed, n, width), weight1, bias1, hidden, at, _LEAK)


@program
def slot_logits(
    x: Pointer, features: int, n: int, row_step: int, sample_step: int,
    both: Pointer, biases: Pointer, slots: int, scale: float,
    logits: Pointer, alpha: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """Grid: outputs, tiles of samples."""
    first, outputs = tl.program_id(0).to(tl.int64) * slots, tl.num_programs(0)
    at, s = tl.program_id(1).to(tl.int64) * SAMPLES + tl.arange(0, SAMPLES), tl.arange(0, SLOTS)
    source = Matrix(x, features, n, row_step, sample_step)
    keys = matrix(both + first * features, slots, features)
    maps = matrix(both + (outputs * slots + first) * features, slots, features)
    z, y = tl.zeros((SLOTS, SAMPLES), tl.float32), tl.zeros((SLOTS, SAMPLES), tl.float32)
    for term in range(0, features, DEPTH):
        terms = term + tl.arange(0, DEPTH)
        u = read(source, terms.to(tl.int64), at)
        z, y = multiply_add(read(keys, s, terms), u, z), multiply_add(read(maps, s, terms), u, y)
    shares, _ = softmax(z * scale, slots)
    y += tl.load(biases + first + s, s < slots, 0.0)[:, None]
    write(matrix(alpha + first * n, slots, n), s, at, shares)
    write(matrix(values + first * n, slots, n), s, at, y)
    tl.store(logits + first // slots * n + at, tl.sum(shares * y, 0), at < n)
