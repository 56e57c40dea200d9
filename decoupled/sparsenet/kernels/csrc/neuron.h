// One neuron's arithmetic, on a chunk of the batch that stays in cache from gather to output.
// Every matrix has the batch along its rows, in the vector lanes.
#pragma once
#include "product.h"

namespace {

constexpr Index CHUNK = 64;

// Mirrors `_Layer` in native.py. The first `wide` neurons read `wide_fan` inputs, the rest `fan`.
struct Layer {
  const int32_t* rows;
  Index neurons, q, slots, wide, wide_fan, fan, sources, residual, threads;
  float scale;

  Index maps() const { return slots * q; }
  Index height() const { return slots + maps(); }  // keys, then maps
  Index kept() const { return height() + (residual ? q : 0); }  // alpha, y, the outer slope
  Index inputs(Index i) const { return i < wide ? wide_fan : fan; }
  Index inputs_before(Index i) const { return i * fan + least(i, wide) * (wide_fan - fan); }
  Index columns_before(Index i) const { return inputs_before(i) + i; }  // with the bias column
  Index most_columns() const { return padded((wide ? wide_fan : fan) + 1); }
};

// One forward pass over n samples, and up to two signals [neurons * q][stride] at its output.
struct Part {
  const float* source;  // [sources][n]
  float* saved;         // [neurons][chunks][kept][the chunk's padded width]
  float *signal, *other;
  Index n, stride;
};

// The samples start ... start + count of a part, as neuron i sees them.
struct Chunk {
  const Layer& layer;
  const Part& part;
  Index i, start, count = least(CHUNK, part.n - start), width = padded(count);

  float* saved() const { return part.saved + (i * padded(part.n) + start) * layer.kept(); }
  Index saved_size() const { return layer.kept() * width; }
  float* at_output(float* signal, Index j) const {
    return signal + (i * layer.q + j) * part.stride + start;
  }

  // u[inputs + 1][CHUNK]; the last row is the bias's 1.
  void gather(float* u) const {
    const int32_t* rows = layer.rows + layer.inputs_before(i);
    const Index inputs = layer.inputs(i), n = part.n, count = this->count;
    const float* source = part.source + start;
    for (Index k = 0; k < inputs; ++k, u += CHUNK) {
      const float* from = source + rows[k] * n;
      if (count == CHUNK) {
#pragma GCC unroll 16
        for (Index c = 0; c < CHUNK; c += V) store(u + c, load(from + c));
      } else {
        for (Index c = 0; c < count; c += V) store(u + c, load(from + c, count - c));
      }
    }
    for (Index c = 0; c < count; c += V) store(u + c, splat(1));
  }

  // alpha = softmax(K u / sqrt(d)), y = tanh(A u + b), h = sum_s alpha_s y_s, from z = [K u; A u + b].
  void activate(float* z, float* keep) const {
    const Index slots = layer.slots, q = layer.q, height = layer.height();
    const Index width = this->width, count = this->count;
    for (Index c = 0; c < width; c += V) {
      Vec top = load(z + c), sum{};
      for (Index s = 1; s < slots; ++s) top = larger(top, load(z + s * width + c));
      for (Index s = 0; s < slots; ++s) {
        const Vec e = exp_of_negative((load(z + s * width + c) - top) * layer.scale);
        store(z + s * width + c, e);
        sum += e;
      }
      const Vec share = 1.f / sum;
      for (Index s = 0; s < slots; ++s) store(keep + s * width + c, load(z + s * width + c) * share);
    }
#pragma GCC unroll 4
    for (Index at = slots * width; at < height * width; at += V) store(keep + at, tanh(load(z + at)));
    weigh_slots(keep, keep + slots * width, z);
    if (layer.residual)
      for (Index at = 0; at < q * width; at += V) {
        const Vec h = tanh(load(z + at));
        store(keep + height * width + at, 1.f - h * h);
        store(z + at, h);
      }
    for (Index j = 0; j < q; ++j) {
      float* out = at_output(part.signal, j);
      const float* skip = layer.residual ? part.source + (i * q + j) * part.n + start : nullptr;
      for (Index c = 0; c < count; c += V) {
        const Vec h = load(z + j * width + c);
        store(out + c, skip ? h + load(skip + c, count - c) : h, count - c);
      }
    }
  }

  // out[j] = sum_s alpha[s] * values[s][j]. `out` may be the first slot of `values`.
  void weigh_slots(const float* alpha, const float* values, float* out) const {
    const Index slots = layer.slots, q = layer.q, width = this->width;
    for (Index j = 0; j < q; ++j)
      for (Index c = 0; c < width; c += V) {
        Vec sum{};
#pragma GCC unroll 4
        for (Index s = 0; s < slots; ++s)
          sum += load(alpha + s * width + c) * load(values + (s * q + j) * width + c);
        store(out + j * width + c, sum);
      }
  }

  // g[q][CHUNK] = a signal at the output, taken back through the outer tanh if `inward`.
  void read(float* signal, bool inward, float* g) const {
    const Index width = this->width, count = this->count;
    const float* slope = inward && layer.residual ? saved() + layer.height() * width : nullptr;
    for (Index j = 0; j < layer.q; ++j) {
      const float* from = at_output(signal, j);
      for (Index c = 0; c < count; c += V) {
        const Vec x = load(from + c, count - c);
        store(g + j * CHUNK + c, slope ? x * load(slope + j * width + c) : x);
      }
    }
  }

  // delta[height][stride] = the gradient at z, given the gradient g at h.
  void pull_back(const float* g, float* delta, Index stride) const {
    const Index slots = layer.slots, q = layer.q, width = this->width;
    const float *alpha = saved(), *y = alpha + slots * width;
    const float scale = layer.scale;
    for (Index c = 0; c < width; c += V) {
      Vec mean{};
      for (Index s = 0; s < slots; ++s) {
        const Vec share = load(alpha + s * width + c);
        Vec along{};
#pragma GCC unroll 4
        for (Index j = 0; j < q; ++j) {
          const Vec value = load(y + (s * q + j) * width + c), gradient = load(g + j * CHUNK + c);
          const Vec both = gradient * value;
          along += both;
          store(delta + (slots + s * q + j) * stride + c, share * (gradient - both * value));
        }
        store(delta + s * stride + c, along);
        mean += share * along;
      }
      for (Index s = 0; s < slots; ++s) {
        float* key = delta + s * stride + c;
        store(key, load(alpha + s * width + c) * (load(key) - mean) * scale);
      }
    }
  }

  // The same for the predictor, which is linear and takes alpha as given: delta[maps][stride].
  void pull_back_linear(const float* g, float* delta, Index stride) const {
    const Index slots = layer.slots, q = layer.q, width = this->width;
    const float* alpha = saved();
    for (Index s = 0; s < slots; ++s)
      for (Index c = 0; c < width; c += V) {
        const Vec share = load(alpha + s * width + c);
#pragma GCC unroll 4
        for (Index j = 0; j < q; ++j)
          store(delta + (s * q + j) * stride + c, share * load(g + j * CHUNK + c));
      }
  }

  void scale_to_unit_length(float* g) const {
    for (Index c = 0; c < width; c += V) {
      Vec squares{};
      for (Index j = 0; j < layer.q; ++j) squares += load(g + j * CHUNK + c) * load(g + j * CHUNK + c);
      const Vec factor = 1.f / larger(splat(1e-12f), root(squares));
      for (Index j = 0; j < layer.q; ++j) store(g + j * CHUNK + c, load(g + j * CHUNK + c) * factor);
    }
  }
};

// The sum over samples of delta u^T. Short chunks are packed end to end, so that the late steps
// of a batch of episodes, with a few samples each, still make full products. A few columns beyond
// the last whole vector (the edge) are dot products along the samples, not a vector more.
struct OuterSum {
  static constexpr Index STRIDE = CHUNK + 2 * V, EDGE = 3;
  float *deltas, *transposed, *edge, *sum;  // [rows][STRIDE], [STRIDE][body], [EDGE][STRIDE], [rows][columns]
  Index rows, inputs, columns = padded(inputs + 1), filled = 0;
  Index body = inputs % V < EDGE ? columns - V : columns;
  bool begun = false;

  // Takes the chunk's u, and returns where its delta goes.
  float* append(const Chunk& chunk, float* u, Lookahead& ahead) {
    if (filled + chunk.count > CHUNK) flush(ahead);
    memset(u + (inputs + 1) * CHUNK, 0, 4 * (columns - inputs - 1) * CHUNK);
    transpose(u, CHUNK, transposed + filled * body, body, body, chunk.width);
    for (Index k = 0; body < columns && k < EDGE; ++k)
      for (Index c = 0; c < chunk.width; c += V) store(edge + k * STRIDE + filled + c, load(u + (body + k) * CHUNK + c));
    filled += chunk.count;
    return deltas + filled - chunk.count;
  }

  void flush(Lookahead& ahead) {
    multiply({deltas, STRIDE, 1, transposed, body, sum, columns, filled, begun}, rows, body, ahead);
    if (body < columns) add_edge();
    filled = 0;
    begun = true;
  }

  // V rows at a time, so that their dot products' lanes are added up in whole vectors.
  void add_edge() {
    const Index filled = this->filled, rows = this->rows, columns = this->columns;
    Vec inputs[CHUNK / V][EDGE], dots[V * EDGE]{};
    for (Index c = 0; c < CHUNK; c += V)
      for (Index k = 0; k < EDGE; ++k)
        inputs[c / V][k] = c < filled ? load(edge + k * STRIDE + c, filled - c) : Vec{};
    float found[V * EDGE];
    for (Index first = 0; first < rows; first += V) {
      const Index count = least(V, rows - first);
      for (Index r = 0; r < count; ++r) {
        Vec own[EDGE]{};
        const auto add = [&](Index c, Index left) __attribute__((always_inline)) {
          const Vec delta = load(deltas + (first + r) * STRIDE + c, left);
          for (Index k = 0; k < EDGE; ++k) own[k] += delta * inputs[c / V][k];
        };
        if (filled == CHUNK) for (Index c = 0; c < CHUNK; c += V) add(c, V);
        else for (Index c = 0; c < filled; c += V) add(c, filled - c);
        for (Index k = 0; k < EDGE; ++k) dots[r * EDGE + k] = own[k];
      }
      totals(dots, found, padded(count * EDGE));
      for (Index r = 0; r < count; ++r) {
        float* out = sum + (first + r) * columns + body;
        const Vec three = load(found + r * EDGE, EDGE);
        store(out, begun ? load(out) + three : three);
      }
    }
  }

  void drop_key_biases(Index first_row, Index slots) {
    for (Index s = 0; s < slots; ++s) sum[(first_row + s) * columns + inputs] = 0;
  }
};

// Mirrors `_Adam` in native.py. `result` may be `value`.
struct Adam {
  const float* value;
  float *result, *first, *second;
  float rate, root_correction, beta, complement, scale;  // complement is 1 - beta

  void apply(const float* gradient, Index offset, Index size) const {
    const Adam own = *this;
    const auto step = [&](Index at, Index left) __attribute__((always_inline)) {
      const Index k = offset + at;
      const Vec g = load(gradient + at, left) * own.scale;
      const Vec m = own.beta * load(own.first + k, left) + own.complement * g;
      const Vec v = .999f * load(own.second + k, left) + .001f * g * g;
      const Vec move = own.rate * m / (root(v) * own.root_correction + 1e-8f);
      store(own.result + k, load(own.value + k, left) - move, left);
      store(own.first + k, m, left);
      store(own.second + k, v, left);
    };
    for (Index at = 0; at + V <= size; at += V) step(at, V);
    if (size % V) step(size - size % V, size % V);
  }
};

}  // namespace
