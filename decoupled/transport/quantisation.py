"""A matrix of activations or gradients, [tokens, features], in 8 or 4 bits a number.

Numbers are rounded to a uniform grid, scaled by the largest in their block: a few dozen
neighbouring features of one token. So a huge token costs the other tokens nothing. A huge number
would round the rest of its block to zero, and language models have many, so these go first:

1. Special values, which may be anywhere and in any number, get codes of their own.
2. Features that lie far from zero lose their median.
3. Outliers, which are huge both for their token and for their feature, are sent exactly.
4. Features whose spread is unusual are scaled to the usual spread.

Every size follows from the matrix's shape and none from its values, so a GPU is never waited for.
Nothing is random and nothing is kept between calls, so a resumed run has the same bits.
"""

import math
from typing import Literal

import torch
from msgspec import Struct
from torch import Tensor
from torch.nn.functional import pad

from decoupled.transport.bit_packing import pack_bits, unpack_bits

Bits = Literal[4, 8]

_BLOCK = 64  # At most this many numbers share a 16-bit scale.
# An entry in the lists of steps 2 to 4 takes 64 bits, so each list adds 1/8 bit to a number.
_NUMBERS_PER_ENTRY = 512
_FEWEST_ENTRIES = 16  # Or one for each block of a token: few tokens do not mean few huge features.
_SAMPLE = 31  # A median is taken over at most this many numbers, since sorting is slow.
_SEARCH_ROWS = 32  # The search for the largest numbers first takes the best of each so many.
_MOST_SCALING = 2.0**100  # A feature's spread stays well within the range of float32.
_FILLS = 2  # A causal mask and a padding mask may add up to two different values.
_SPECIALS = 4 + _FILLS  # The others are zero, the two infinities and NaN.
_MASK_SIZE = 2.0**13  # The smallest mask in common use is -1e4.


class Quantised(Struct, frozen=True, array_like=True):
    """What gives a matrix's codes their meaning. The lists are joined to make fewer frames."""

    bits: Bits
    scales: Tensor  # [tokens, blocks]: the top 16 bits of each block's largest size
    places: Tensor  # the indices of the medians, the spreads and the outliers
    values: Tensor  # their values, then the special values, then the grid's steps above zero


def quantise(matrix: Tensor, bits: Bits) -> tuple[Tensor, Quantised]:
    """The codes, as flat bytes, and what restores them."""
    matrix = matrix.to(torch.promote_types(matrix.dtype, torch.float32)).contiguous()
    features, outliers = _list_lengths(*matrix.shape)
    # From here on, NaN in `rest` marks a number that is sent some other way than on the grid.
    rest, specials, matches = _take_specials(matrix, outliers // 2)
    centred, medians = _medians(rest, features)
    rest -= _for_each_feature(centred, medians, rest.shape[1], 0.0)
    sizes = rest.abs().div_(_token_sizes(rest))
    (feature_sizes,) = _quantiles(_sample(sizes.T), 0.5)
    exact = _largest(sizes / feature_sizes.nan_to_num(1.0).clamp_(min=1.0), outliers)
    for each in (rest, sizes):
        each.view(-1).index_fill_(0, exact, torch.nan)
    scaled, spreads = _spreads(sizes, features)
    rest /= _for_each_feature(scaled, spreads, rest.shape[1], 1.0)

    # Only the special values that occur take a code from the grid. They take the highest codes.
    occurs = torch.stack([match.view(torch.uint8).amax() for match in matches])
    steps = (2**bits - 1 - occurs.sum()) // 2
    codes, scales = _round(rest.nan_to_num_(0.0), steps)
    for match, taken in zip(matches, occurs.cumsum(0), strict=True):
        codes = torch.maximum(codes, match.view(torch.uint8) * (2**bits - taken).to(torch.uint8))
    specials = specials[occurs.argsort(descending=True, stable=True)]

    places = torch.cat([centred, scaled, exact])
    places = places.int() if matrix.numel() < 2**31 else places
    values = torch.cat([medians, spreads, matrix.view(-1)[exact], specials, steps[None]])
    return pack_bits(codes.flatten(), bits), Quantised(bits, scales, places, values)


def dequantise(data: Tensor, how: Quantised, width: int, dtype: torch.dtype) -> Tensor:
    """The matrix, from what `quantise` gave."""
    tokens = len(how.scales)
    features, outliers = _list_lengths(tokens, width)
    lengths = [features, features, outliers]
    centred, scaled, exact = how.places.long().split(lengths)
    medians, spreads, exact_values, specials, steps = how.values.split([*lengths, _SPECIALS, 1])
    codes = unpack_bits(data, how.bits, tokens * width).view(tokens, width)

    blocks = _in_blocks(codes.to(steps.dtype).sub_(steps).div_(steps))
    matrix = blocks.mul_(_from_top_bits(how.scales, steps.dtype)[..., None]).flatten(1)[:, :width]
    matrix = matrix * _for_each_feature(scaled, spreads, width, 1.0)
    matrix += _for_each_feature(centred, medians, width, 0.0)
    matrix.clamp_(torch.finfo(dtype).min, torch.finfo(dtype).max)
    matrix.view(-1).index_copy_(0, exact, exact_values)
    by_code = pad(specials.flip(0), (2**how.bits - _SPECIALS, 0))
    special = by_code.index_select(0, codes.flatten().int()).view_as(matrix)
    return torch.where(codes > (2 * steps).to(torch.uint8), special, matrix).to(dtype)


def quantised_bytes(tokens: int, width: int, bits: int) -> int:
    """The size of a float32 matrix's codes and of what restores them."""
    features, outliers = _list_lengths(tokens, width)
    lists = 8 * (2 * features + outliers) + 4 * (_SPECIALS + 1)
    return math.ceil(tokens * width * bits / 8) + 2 * tokens * math.ceil(width / _BLOCK) + lists


def _list_lengths(tokens: int, width: int) -> tuple[int, int]:
    """How many features get a median or a spread, and how many outliers are sent."""
    entries = max(tokens * width // _NUMBERS_PER_ENTRY, width // _BLOCK, _FEWEST_ENTRIES)
    return min(entries, width), min(entries, tokens * width)


def _take_specials(matrix: Tensor, few: int) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The matrix with NaN for its special values, those values, and where each of them is.

    A mask's fill is a value that more than a few numbers have, and that only a few exceed in size.
    """
    zero = matrix.new_zeros(())
    values = [zero, zero - torch.inf, zero + torch.inf, zero + torch.nan]
    matches = [matrix == 0, matrix.isneginf(), matrix.isposinf(), matrix.isnan()]
    rest = matrix.nan_to_num(0.0, 0.0, 0.0)
    for _ in range(_FILLS):
        fill = rest.view(-1)[_largest(rest.abs(), few + 1)[-1:]][0]
        # A mask that was added to scores differs from place to place in its last bits.
        tolerance = fill.abs() * (fill <= -_MASK_SIZE) / 256
        distance = (rest - fill).abs_()
        is_fill = (fill != 0) & ((distance <= tolerance).count_nonzero() > few)
        match = distance <= torch.where(is_fill, tolerance, -1.0)
        rest.masked_fill_(match, 0.0)
        values.append(fill)
        matches.append(match)
    return rest.mul_(rest / rest), torch.stack(values), matches  # 0 / 0 is NaN.


def _medians(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The features that lie farthest from zero, and their medians."""
    low, median, high = _quantiles(_sample(matrix.T), 0.1, 0.5, 0.9)
    # Subtracting a median must leave nine numbers in ten no larger, or it would swamp small tokens.
    median = torch.where(torch.where(median > 0, low, high) / median >= 0.5, median, 0.0)
    chosen = _largest(median.abs(), count)
    return chosen, median[chosen]


def _token_sizes(matrix: Tensor) -> Tensor:
    """[tokens, 1]. Dividing by them makes huge tokens usual, and does not magnify small ones."""
    sample = _sample(matrix).abs()
    (sizes,) = _quantiles(sample.masked_fill_(sample == 0, torch.nan), 0.5)
    (usual,) = _quantiles(sizes, 0.5)
    return sizes.fmax(usual).nan_to_num_(1.0)[:, None]


def _spreads(sizes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The most unusual features, and their root mean squares as multiples of the usual one."""
    largest = sizes.nan_to_num(0.0).amax(0)
    spreads = (sizes / largest).square_().nanmean(0).sqrt_() * largest  # No square overflows.
    ratios = (spreads / _quantiles(spreads, 0.5)[0]).nan_to_num_(1.0)
    # Among few tokens, a feature may be small by chance, and must not be magnified.
    ratios.clamp_(1 / _MOST_SCALING if len(sizes) >= _SAMPLE else 1.0, _MOST_SCALING)
    # A large feature harms its whole block, and a small one only itself, so large ones go first.
    chosen = _largest(torch.maximum(ratios, ratios.rsqrt().sqrt()), count)
    return chosen, ratios[chosen]


def _round(matrix: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Codes from 0 to 2 * `steps`, and the blocks' scales."""
    blocks = _in_blocks(matrix)
    scales = _top_bits(blocks.abs().amax(2).clamp_(min=torch.finfo(matrix.dtype).tiny))
    blocks.div_(_from_top_bits(scales, matrix.dtype)[..., None]).clamp_(-1, 1)
    codes = blocks.mul_(steps).round_().add_(steps).to(torch.uint8)
    return codes.flatten(1)[:, : matrix.shape[1]], scales


def _in_blocks(matrix: Tensor) -> Tensor:
    """[tokens, blocks, features of a block]. No block spans two tokens."""
    blocks = math.ceil(matrix.shape[1] / _BLOCK)
    missing = -matrix.shape[1] % blocks
    return (pad(matrix, (0, missing)) if missing else matrix).view(len(matrix), blocks, -1)


def _top_bits(x: Tensor) -> Tensor:
    """Unlike a cast to bfloat16, this keeps the range of float64 too. It rounds towards zero."""
    integers = x.view(getattr(torch, f"int{8 * x.itemsize}"))
    return (integers >> (8 * x.itemsize - 16)).short()


def _from_top_bits(top: Tensor, dtype: torch.dtype) -> Tensor:
    """The middle of the numbers that have these top bits."""
    integers = top.to(getattr(torch, f"int{8 * dtype.itemsize}"))
    return ((2 * integers + 1) << (8 * dtype.itemsize - 17)).view(dtype)


def _sample(matrix: Tensor) -> Tensor:
    """A few columns. Even steps could fall in with the length of a sequence; golden ones do not."""
    if matrix.shape[1] <= _SAMPLE:
        return matrix
    turns = torch.arange(1, _SAMPLE + 1, device=matrix.device).double() * (5**0.5 - 1) / 2
    return matrix[:, (turns.frac() * matrix.shape[1]).long()]


def _quantiles(x: Tensor, *shares: float) -> list[Tensor]:
    """Along the last axis, without NaN. PyTorch's median is not deterministic on CUDA."""
    ordered = x.contiguous().sort().values  # NaN comes last.
    last = ((~x.isnan()).sum(-1, keepdim=True) - 1).clamp_(min=0)
    return [ordered.gather(-1, (last * share).round_().long()).squeeze(-1) for share in shares]


def _largest(scores: Tensor, count: int) -> Tensor:
    """The flat indices of the highest scores, none of which is negative."""
    scores = scores.nan_to_num(0.0).flatten()
    if len(scores) < 4 * _SEARCH_ROWS * count:
        return scores.topk(count).indices
    # `topk` is slow. The winners are all in the `count` columns whose best scores are highest.
    table = pad(scores, (0, -len(scores) % _SEARCH_ROWS), value=-1.0).view(_SEARCH_ROWS, -1)
    columns = table.amax(0).topk(count).indices
    winners = table.index_select(1, columns).flatten().topk(count).indices
    return winners // count * table.shape[1] + columns[winners % count]


def _for_each_feature(places: Tensor, values: Tensor, width: int, default: float) -> Tensor:
    """[width]: the listed features' values, and the default for the others."""
    return values.new_full((width,), default).index_copy_(0, places, values)
