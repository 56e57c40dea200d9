"""One neuron as the Triton programs see it: what its forward pass saves, and its derivative."""

from typing import NamedTuple

from decoupled.sparsenet.kernels.triton.tiles import (
    Matrix,
    Pointer,
    Tile,
    inlined,
    matrix,
    read,
    read_row,
    tl,
)


class Neuron(NamedTuple):
    """Its matrices lie one under the other in a layer's `saved`, [rows, samples]."""

    u: Matrix  # [inputs + 1, samples]; the last row is the bias's 1
    z: Matrix  # [slots + slots q, samples]: K u / sqrt(d), and under it y
    y: Matrix  # [slots q, samples]
    alpha: Matrix  # [slots, samples]
    hbar: Matrix  # [q, samples]
    slope: Matrix  # [q, samples]: the outer tanh's derivative, or 1
    number: int
    start: int  # how many columns the neurons before it have


@inlined
def neuron_at(saved: Pointer, n: int, starts: Pointer, q: int, slots: int, number: int) -> Neuron:
    start, height = tl.load(starts + number), slots + slots * q
    columns = (tl.load(starts + number + 1) - start).to(tl.int32)
    u = saved + (start + number * (height + slots + 2 * q)) * n
    z = u + columns * n
    hbar = z + (height + slots) * n
    return Neuron(
        matrix(u, columns, n),
        matrix(z, height, n),
        matrix(z + slots * n, slots * q, n),
        matrix(z + height * n, slots, n),
        matrix(hbar, q, n),
        matrix(hbar + q * n, q, n),
        number,
        start,
    )


@inlined
def own_number() -> int:
    """As 64 bits, since a whole layer's offsets are computed from it."""
    return tl.program_id(0).to(tl.int64)


@inlined
def weights_of(neuron: Neuron, flat: Pointer, height: int) -> Matrix:
    return matrix(flat + neuron.start * height, height, neuron.u.height)


@inlined
def signal_of(neuron: Neuron, signal: Pointer, step: int) -> Matrix:
    """Its [q, samples] of a signal whose rows lie `step` apart."""
    q = neuron.hbar.height
    return Matrix(signal + neuron.number * q * step, q, neuron.u.width, step, 1)


@inlined
def pull_back(neuron: Neuron, g: Matrix, scale: float, first: int, rows: Tile, at: Tile) -> Tile:
    """From the gradient g at the output to the one at these rows of [K u; A u + b], of which
    `first` is the first, for the samples `at`."""
    slots, q = neuron.alpha.height, neuron.hbar.height
    is_key, place = rows < slots, rows - slots
    # A map's row (s, j): alpha_s g_j (1 - y_sj²).
    j, y = tl.where(is_key | (place >= slots * q), -1, place % q), read(neuron.y, place, at)
    delta = read(g, j, at) * read(neuron.slope, j, at) * (1 - y * y)
    # A key's row s: alpha_s Σ_j g_j (y_sj - hbar_j) / sqrt(d).
    for k in range(tl.where(first < slots, q, 0)):
        inward = read_row(g, k, at) * read_row(neuron.slope, k, at) * scale
        excess = read(neuron.y, rows * q + k, at) - read_row(neuron.hbar, k, at)
        delta += tl.where(is_key[:, None], inward * excess, 0.0)
    return delta * read(neuron.alpha, tl.where(is_key, rows, place // q), at)
