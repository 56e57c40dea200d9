// The small matrix product that every pass of a neuron is made of.
#pragma once
#include "lanes.h"

namespace {

// Memory that will be needed next. A network's weights do not fit in cache, so a product asks for
// PACE floats of it at each step, and the fetch hides behind the arithmetic. Bursts would stall.
class Lookahead {
 public:
  static constexpr Index PACE = V < 8 ? 4 : V * 3 / 4;
  void clear() { next = count = 0; }
  void add(const float* from, Index floats) {
    if (next < count && ranges[count - 1].to == from) ranges[count - 1].to += floats;
    else if (count < MOST) ranges[count++] = {from, from + floats};
  }
  // The start of what a tile of that many steps should fetch.
  const float* take(Index steps, const float* otherwise) {
    if (next == count) return otherwise;
    Range& range = ranges[next];
    const float* from = range.from;
    if ((range.from += PACE * steps) >= range.to) ++next;
    return from;
  }

 private:
  static constexpr int MOST = 16;
  struct Range { const float *from, *to; } ranges[MOST];
  int next = 0, count = 0;
};

// c[r][:] (+)= sum over k of a[r * a_row + k * a_step] * b[k][:]
struct Product {
  const float* a; Index a_row, a_step;
  const float* b; Index b_stride;
  float* c; Index c_stride;
  Index depth;
  bool add;
};

template <int Rows, int Vecs>
inline void tile(const Product& p, Index row, Index column, const float* soon) {
  const float* a = p.a + row * p.a_row;
  const float* b = p.b + column;
  float* c = p.c + row * p.c_stride + column;
  const Index a_row = p.a_row, a_step = p.a_step, b_stride = p.b_stride, c_stride = p.c_stride;
  Vec sums[Rows][Vecs];
#pragma GCC unroll 32
  for (int i = 0; i < Rows * Vecs; ++i)
    sums[i / Vecs][i % Vecs] = p.add ? load(c + i / Vecs * c_stride + i % Vecs * V) : Vec{};
#pragma GCC unroll 2
  for (Index k = p.depth; k > 0; --k, a += a_step, b += b_stride, soon += Lookahead::PACE) {
    __builtin_prefetch(soon, 0, 2);
#pragma GCC unroll 32
    for (int i = 0; i < Rows * Vecs; ++i)
      sums[i / Vecs][i % Vecs] += splat(a[i / Vecs * a_row]) * load(b + i % Vecs * V);
  }
#pragma GCC unroll 32
  for (int i = 0; i < Rows * Vecs; ++i)
    store(c + i / Vecs * c_stride + i % Vecs * V, sums[i / Vecs][i % Vecs]);
}

template <int Rows, int Vecs>
inline void panel(const Product& p, Index row, Index rows, Index column, Lookahead& ahead) {
  // A last tile of one or two rows would wait on latency, so it shares with the one before.
  for (; row + Rows <= rows && (Rows < 4 || rows - row == Rows || rows - row > Rows + 2); row += Rows)
    tile<Rows, Vecs>(p, row, column, ahead.take(p.depth, p.b));
  if constexpr (Rows > 1) panel<Rows - 1, Vecs>(p, row, rows, column, ahead);
}

// Twelve sums at a time fill both multiply-add units and fit in sixteen registers.
__attribute__((noinline)) void multiply(const Product& p, Index rows, Index columns,
                                        Lookahead& ahead) {
  for (Index left = padded(columns) / V, column = 0; left > 0;) {
    const Index vecs = left == 4 ? 2 : least(left, 3);
    if (vecs == 3) panel<4, 3>(p, 0, rows, column, ahead);
    else if (vecs == 2) panel<6, 2>(p, 0, rows, column, ahead);
    else panel<8, 1>(p, 0, rows, column, ahead);
    left -= vecs;
    column += vecs * V;
  }
}

}  // namespace
