// The passes over a whole layer that native.py calls, threaded over neurons. Each returns 0, 1 if
// it ran out of memory, or 2 for a survivor that does not exist. No sum's order depends on the
// number of threads.
#include <stdlib.h>
#ifdef _OPENMP
#include <omp.h>
#endif

#include "neuron.h"

#define JOIN(name, instructions) name##_##instructions
#define NAME(name, instructions) JOIN(name, instructions)
#define EXPORT(name) extern "C" int NAME(name, INSTRUCTIONS)

namespace {

struct Buffer {
  float* data;
  explicit Buffer(Index floats) : data((float*)aligned_alloc(64, (floats / 16 + 1) * 64)) {}
  ~Buffer() { free(data); }
};

// A thread's share of `count` things.
struct Share {
  Index thread = 0, threads = 1;
  Share() {
#ifdef _OPENMP
    thread = omp_get_thread_num();
    threads = omp_get_num_threads();
#endif
  }
  Index begin(Index count) const { return count * thread / threads; }
  Index end(Index count) const { return count * (thread + 1) / threads; }
};

// A thread's working memory, sized for the widest neuron and for two signals at once.
struct Scratch {
  float *u, *g, *z, *deltas, *transposed, *edge, *sum;
  Lookahead ahead;

  static Index size(const Layer& layer) {
    Scratch scratch;
    return scratch.lay_out(layer, nullptr);
  }
  Index lay_out(const Layer& layer, float* memory) {
    const Index columns = layer.most_columns(), rows = 2 * layer.height();
    Index used = 0;
    auto take = [&](Index floats) {
      float* start = memory ? memory + used : nullptr;
      used += (floats + 15) / 16 * 16;
      return start;
    };
    u = take(columns * CHUNK);
    g = take(2 * layer.q * CHUNK);
    z = take(layer.height() * CHUNK);
    deltas = take((rows + layer.q) * OuterSum::STRIDE);
    transposed = take(OuterSum::STRIDE * columns);
    edge = take(OuterSum::EDGE * OuterSum::STRIDE);
    sum = take(rows * columns + V);
    return used;
  }
};

template <class Body>
int in_threads(const Layer& layer, Body body) {
  const Index each = Scratch::size(layer);
  const Buffer memory(each * layer.threads);
  if (!memory.data) return 1;
#pragma omp parallel num_threads(layer.threads) if (layer.threads > 1)
  {
    const FlushDenormals flush;
    const Share share;
    Scratch scratch;
    scratch.lay_out(layer, memory.data + share.thread * each);
    body(share, scratch);
  }
  return 0;
}

template <class Body>
int each_neuron(const Layer& layer, Body body) {
  return in_threads(layer, [&](const Share& share, Scratch& scratch) {
    for (Index i = share.begin(layer.neurons); i < share.end(layer.neurons); ++i) {
      scratch.ahead.clear();
      body(i, scratch);
    }
  });
}

template <class Body>
void each_chunk(const Layer& layer, const Part* parts, Index count, Index i, Body body) {
  for (Index p = 0; p < count; ++p)
    for (Index start = 0; start < parts[p].n; start += CHUNK) body(Chunk{layer, parts[p], i, start});
}

// Whether a pass's weights and source are so small that they stay in a core's own cache from one
// time step to the next. Asking for them would then only cost time.
bool is_cached(const Layer& layer, const Part& part) {
  return layer.columns_before(layer.neurons) * layer.height() + layer.sources * part.n <= 1 << 17;
}

void expect_weights(const Layer& layer, Index i, const float* weights, Index rows, Lookahead& ahead) {
  if (i < layer.neurons)
    ahead.add(weights + layer.columns_before(i) * rows, (layer.inputs(i) + 1) * rows);
}

// The chunk that follows this one in `each_neuron` and `each_chunk`; at the end, the same one.
Chunk after(const Chunk& now, const Part* parts, Index count) {
  if (now.start + CHUNK < now.part.n) return {now.layer, now.part, now.i, now.start + CHUNK};
  if (&now.part + 1 < parts + count) return {now.layer, (&now.part)[1], now.i, 0};
  return {now.layer, parts[0], least(now.i + 1, now.layer.neurons - 1), 0};
}

// A chunk's samples in some rows of a matrix, of which `first` is the first row.
void expect_rows(const Chunk& chunk, const float* first, Index rows, Index stride, Lookahead& ahead) {
  if (stride == chunk.count) ahead.add(first, rows * stride);
  else for (Index r = 0; r < rows; ++r) ahead.add(first + r * stride + chunk.start, chunk.count);
}

// The rows of a [sources][n] matrix that a chunk reads, where each parent's lie together.
void expect_parents(const Chunk& chunk, const float* matrix, Lookahead& ahead) {
  const Layer& layer = chunk.layer;
  const int32_t* rows = layer.rows + layer.inputs_before(chunk.i);
  const Index q = layer.q, n = chunk.part.n;
  for (Index k = 0; k + q <= layer.inputs(chunk.i) && rows[k + q - 1] == rows[k] + q - 1; k += q)
    expect_rows(chunk, matrix + rows[k] * n, q, n, ahead);
}

void expect_signal(const Chunk& chunk, const float* signal, Lookahead& ahead) {
  const Index q = chunk.layer.q, stride = chunk.part.stride;
  expect_rows(chunk, signal + chunk.i * q * stride, q, stride, ahead);
}

inline void copy_row(float* to, const float* from, Index count) {
  for (Index c = 0; c < count; c += V) store(to + c, load(from + c, count - c), count - c);
}

inline void add_row(float* to, const float* from, Index count) {
  if (count == CHUNK)
    for (Index c = 0; c < CHUNK; c += V) store(to + c, load(to + c) + load(from + c));
  else
    for (Index c = 0; c < count; c += V)
      store(to + c, load(to + c, count - c) + load(from + c, count - c), count - c);
}

// Whether each of n samples continues one of the `before` samples of the time step before, or
// begins anew, which is -1.
bool continues(const Index* survivors, Index n, Index before) {
  for (Index c = 0; survivors && c < n; ++c)
    if (survivors[c] < -1 || survivors[c] >= before) return false;
  return survivors || n == before;
}

// Whether each sample either begins anew or continues the one in its own place, as in a rollout of
// fixed length. Such a time step moves whole rows, with no gather or scatter.
bool in_place(const Index* survivors, Index n, Index before) {
  for (Index c = 0; survivors && c < n; ++c)
    if (survivors[c] != c && survivors[c] != -1) return false;
  return n <= before;
}

// Sets the samples of matrix[rows][n] that begin anew.
void fill_beginners(float* matrix, Index rows, Index n, const Index* survivors, float value) {
  for (Index c = 0; survivors && c < n; ++c)
    for (Index row = 0; survivors[c] < 0 && row < rows; ++row) matrix[row * n + c] = value;
}

// to[rows][n] = the survivors' samples of state[rows][stride], which has `before` of them.
void carry_forward(const float* state, Index stride, Index before, const Index* survivors,
                   float* to, Index rows, Index n) {
  if (in_place(survivors, n, before)) {
    for (Index row = 0; row < rows; ++row) copy_row(to + row * n, state + row * stride, n);
    fill_beginners(to, rows, n, survivors, 0.f);
  } else {
    for (Index row = 0; row < rows; ++row, to += n, state += stride)
      for (Index c = 0; c < n; ++c) to[c] = survivors[c] < 0 ? 0 : state[survivors[c]];
  }
}

// The reverse: adds sent[rows][n], which it may change, to those samples of earlier[rows][stride].
void carry_back(float* sent, Index rows, Index n, const Index* survivors, float* earlier,
                Index stride, Index before) {
  if (in_place(survivors, n, before)) {
    fill_beginners(sent, rows, n, survivors, -0.f);  // adding -0 changes no bit
    for (Index row = 0; row < rows; ++row) add_row(earlier + row * stride, sent + row * n, n);
  } else {
    for (Index row = 0; row < rows; ++row, sent += n, earlier += stride)
      for (Index c = 0; c < n; ++c) if (survivors[c] >= 0) earlier[survivors[c]] += sent[c];
  }
}

// lambda g + (1 - lambda) p, from the nearer end, so that 0 and 1 are exact. No p is zero.
void mix(float lambda, const float* g, const float* p, float* mixed, Index n) {
  const float* end = lambda < .5f ? p : g;
  const float share = lambda < .5f ? lambda : lambda - 1;
  for (Index c = 0; c < n; ++c) mixed[c] = p ? end[c] + share * (g[c] - p[c]) : lambda * g[c];
}

}  // namespace

// part.signal = the layer's output. Keeps what the other passes need in part.saved, if given.
EXPORT(forward)(const Layer& layer, const float* weights, const Part& part) {
  return each_neuron(layer, [&](Index i, Scratch& s) {
    const Index columns = layer.inputs(i) + 1, height = layer.height();
    const float* own = weights + layer.columns_before(i) * height;
    each_chunk(layer, &part, 1, i, [&](const Chunk& chunk) {
      s.ahead.clear();
      if (part.saved) s.ahead.add(chunk.saved(), chunk.saved_size());
      expect_signal(chunk, part.signal, s.ahead);
      if (!is_cached(layer, part)) {
        if (chunk.start == 0) expect_weights(layer, i + 1, weights, height, s.ahead);
        expect_parents(after(chunk, &part, 1), part.source, s.ahead);
      }
      chunk.gather(s.u);
      multiply({own, columns, 1, s.u, CHUNK, s.z, chunk.width, columns, false}, height, chunk.count, s.ahead);
      chunk.activate(s.z, part.saved ? chunk.saved() : s.deltas);
    });
  });
}

// Each part's signal = the predictor's output.
EXPORT(predict)(const Layer& layer, const float* weights, const Part* parts, Index count) {
  return each_neuron(layer, [&](Index i, Scratch& s) {
    const Index columns = layer.inputs(i) + 1, maps = layer.maps();
    const float* own = weights + layer.columns_before(i) * maps;
    each_chunk(layer, parts, count, i, [&](const Chunk& chunk) {
      const Chunk next = after(chunk, parts, count);
      s.ahead.clear();
      s.ahead.add(chunk.saved(), layer.slots * chunk.width);
      expect_signal(chunk, chunk.part.signal, s.ahead);
      if (next.i > i) expect_weights(layer, next.i, weights, maps, s.ahead);
      expect_parents(next, next.part.source, s.ahead);
      chunk.gather(s.u);
      multiply({own, columns, 1, s.u, CHUNK, s.z, chunk.width, columns, false}, maps, chunk.count, s.ahead);
      chunk.weigh_slots(chunk.saved(), s.z, s.z);
      for (Index j = 0; j < layer.q; ++j)
        for (Index c = 0; c < chunk.count; c += V)
          store(chunk.at_output(chunk.part.signal, j) + c, load(s.z + j * chunk.width + c), chunk.count - c);
    });
  });
}

// part.other[sources][n] = the gradient at the source, given the gradient part.signal.
// Each row adds its readers' gradients in the order of the neurons. The first thread's neurons
// come first, so it adds as it goes; the others leave theirs to be added once it has finished.
EXPORT(backward)(const Layer& layer, const float* weights, const Part& part) {
  const Index n = part.n, height = layer.height(), all = layer.inputs_before(layer.neurons);
  const Buffer left(layer.threads > 1 ? all * n : 0);
  if (!left.data) return 1;
  return in_threads(layer, [&](const Share& share, Scratch& s) {
    const Index first_row = share.begin(layer.sources), last_row = share.end(layer.sources);
    for (Index row = first_row; row < last_row; ++row)
      if (layer.residual) memcpy(part.other + row * n, part.signal + row * part.stride, 4 * n);
      else memset(part.other + row * n, 0, 4 * n);
#pragma omp barrier
    for (Index i = share.begin(layer.neurons); i < share.end(layer.neurons); ++i) {
      const Index inputs = layer.inputs(i), before = layer.inputs_before(i);
      const float* own = weights + layer.columns_before(i) * height;
      each_chunk(layer, &part, 1, i, [&](const Chunk& chunk) {
        const Chunk next = after(chunk, &part, 1);
        s.ahead.clear();
        s.ahead.add(next.saved(), next.saved_size());
        expect_signal(next, part.signal, s.ahead);
        if (!is_cached(layer, part)) {
          if (chunk.start == 0) expect_weights(layer, i + 1, weights, height, s.ahead);
          if (share.thread == 0) expect_parents(chunk, part.other, s.ahead);
          else expect_rows(chunk, left.data + before * n, inputs, n, s.ahead);
        }
        chunk.read(part.signal, true, s.g);
        chunk.pull_back(s.g, s.z, CHUNK);
        multiply({own, 1, inputs + 1, s.z, CHUNK, s.u, CHUNK, height, false}, inputs, chunk.count, s.ahead);
        for (Index k = 0; k < inputs; ++k)
          if (share.thread == 0)
            add_row(part.other + layer.rows[before + k] * n + chunk.start, s.u + k * CHUNK, chunk.count);
          else
            memcpy(left.data + (before + k) * n + chunk.start, s.u + k * CHUNK, 4 * chunk.count);
      });
    }
#pragma omp barrier
    for (Index k = layer.inputs_before(layer.neurons / share.threads); k < all; ++k)
      if (first_row <= layer.rows[k] && layer.rows[k] < last_row)
        add_row(part.other + layer.rows[k] * n, left.data + k * n, n);
  });
}

// `forward` for one part after another. A part's source is made here, from the output before it,
// whose samples survivors[t] picks if given, and from its own samples of `below`.
EXPORT(forward_in_time)(const Layer& layer, const float* weights, const Part* parts, Index count,
                        const Index* const* survivors, const float* state, Index before, Index stride,
                        const float* below, Index row_step, Index sample_step) {
  const Index size = layer.neurons * layer.q;
  for (Index t = 0; t < count; ++t) {
    const Index n = parts[t].n, *picked = survivors[t];
    if (state && !continues(picked, n, before)) return 2;
    float* to = const_cast<float*>(parts[t].source);
    if (state) carry_forward(state, stride, before, picked, to, size, n);
    else memset(to, 0, 4 * size * n);
    to += size * n;
    for (Index row = 0; row < layer.sources - size; ++row, to += n)
      for (Index c = 0; c < n; ++c) to[c] = below[row * row_step + c * sample_step];
    if (const int failure = NAME(forward, INSTRUCTIONS)(layer, weights, parts[t])) return failure;
    state = parts[t].signal, before = n, stride = parts[t].stride;
    below += n * sample_step;
  }
  return 0;
}

// As `Kernel.backward_in_time`. The parts' signals are the mixed gradient, and `received`,
// `predicted` and `below` are laid out like it. With no `schedule`, it is `received` itself.
EXPORT(backward_in_time)(const Layer& layer, const float* weights, const Part* parts, Index count,
                         const Index* const* survivors, const float* const* schedule,
                         float* received, const float* predicted, float* below) {
  const Index size = layer.neurons * layer.q, stride = parts[0].stride;
  for (Index t = count - 1; t >= 0; --t) {
    Part part = parts[t];
    const Index n = part.n, offset = part.signal - parts[0].signal, *picked = survivors[t];
    if (t && !continues(picked, n, parts[t - 1].n)) return 2;
    for (Index row = 0, at = offset; schedule && row < size; ++row, at += stride)
      mix(schedule[t][row / layer.q], received + at, predicted ? predicted + at : nullptr,
          parts[0].signal + at, n);
    const Buffer sent(layer.sources * n);
    if (!(part.other = sent.data)) return 1;
    if (const int failure = NAME(backward, INSTRUCTIONS)(layer, weights, part)) return failure;
    if (const Index before = t ? parts[t - 1].n : 0)
      carry_back(sent.data, size, n, picked, received + offset - before, stride, before);
    for (Index row = size; row < layer.sources; ++row)
      memcpy(below + (row - size) * stride + offset, sent.data + row * n, 4 * n);
  }
  return 0;
}

// The parameters' gradient, summed over the parts: the predictor's if `linear`, else the policy's.
// It goes straight into `adam` while it is in cache, or, with no `adam`, to `out`.
EXPORT(gradient)(const Layer& layer, const Part* parts, Index count, Index linear, const Adam* adam,
                 float* out) {
  const Index rows = linear ? layer.maps() : layer.height();
  return each_neuron(layer, [&](Index i, Scratch& s) {
    OuterSum outer{s.deltas, s.transposed, s.edge, s.sum, rows, layer.inputs(i)};
    each_chunk(layer, parts, count, i, [&](const Chunk& chunk) {
      chunk.gather(s.u);
      chunk.read(chunk.part.signal, !linear, s.g);
      const Chunk next = after(chunk, parts, count);
      s.ahead.clear();
      s.ahead.add(next.saved(), linear ? layer.slots * next.width : next.saved_size());
      expect_signal(next, next.part.signal, s.ahead);
      expect_parents(next, next.part.source, s.ahead);
      float* delta = outer.append(chunk, s.u, s.ahead);
      if (linear) chunk.pull_back_linear(s.g, delta, OuterSum::STRIDE);
      else chunk.pull_back(s.g, delta, OuterSum::STRIDE);
    });
    if (adam) {
      expect_weights(layer, i, adam->first, rows, s.ahead);
      expect_weights(layer, i, adam->second, rows, s.ahead);
      expect_weights(layer, i, adam->value, rows, s.ahead);
      if (adam->result != adam->value) expect_weights(layer, i, adam->result, rows, s.ahead);
    }
    outer.flush(s.ahead);
    if (!linear) outer.drop_key_biases(0, layer.slots);
    const Index columns = outer.inputs + 1, wide = outer.columns, offset = layer.columns_before(i) * rows;
    float *sum = s.sum, *packed = sum + rows * wide;
    for (Index r = 0; r < rows; ++r)
#pragma GCC unroll 4
      for (Index c = 0; c < columns; c += V) store(packed + r * columns + c, load(sum + r * wide + c));
    if (adam) adam->apply(packed, offset, rows * columns);
    else memcpy(out + offset, packed, 4 * rows * columns);
  });
}

// out[4][neurons] = sum |e|^2, sum <w, e>, |sum e|^2, <sum w, sum e> over the samples, where w is
// a sample's parameter gradient from the unit `signal`, and w + e that from the unit `other`.
EXPORT(moments)(const Layer& layer, const Part* parts, Index count, float* out) {
  const Index height = layer.height(), q = layer.q;
  constexpr Index STRIDE = OuterSum::STRIDE;
  return each_neuron(layer, [&](Index i, Scratch& s) {
    OuterSum outer{s.deltas, s.transposed, s.edge, s.sum, 2 * height, layer.inputs(i)};
    Vec each_ee{}, each_we{};
    each_chunk(layer, parts, count, i, [&](const Chunk& chunk) {
      float *g = s.g, *miss = s.g + q * CHUNK;
      chunk.gather(s.u);
      chunk.read(chunk.part.signal, true, g);
      chunk.read(chunk.part.other, true, miss);
      chunk.scale_to_unit_length(g);
      chunk.scale_to_unit_length(miss);
      for (Index j = 0; j < q; ++j)
        for (Index c = j * CHUNK; c < j * CHUNK + chunk.width; c += V) store(miss + c, load(miss + c) - load(g + c));
      const Chunk next = after(chunk, parts, count);
      s.ahead.clear();
      s.ahead.add(next.saved(), next.saved_size());
      expect_signal(next, next.part.signal, s.ahead);
      expect_signal(next, next.part.other, s.ahead);
      expect_parents(next, next.part.source, s.ahead);
      float *w = outer.append(chunk, s.u, s.ahead), *e = w + height * STRIDE;
      chunk.pull_back(g, w, STRIDE);
      chunk.pull_back(miss, e, STRIDE);
      // A sample's gradient is delta u^T, so its inner products factor. Keys have no bias.
      for (Index c = 0; c < chunk.width; c += V) {
        const Vec uu = dot(s.u + c, s.u + c, outer.inputs, CHUNK);
        const Index maps = layer.slots * STRIDE + c;
        each_ee += dot(e + c, e + c, layer.slots, STRIDE) * uu + dot(e + maps, e + maps, layer.maps(), STRIDE) * (uu + 1.f);
        each_we += dot(w + c, e + c, layer.slots, STRIDE) * uu + dot(w + maps, e + maps, layer.maps(), STRIDE) * (uu + 1.f);
      }
    });
    outer.flush(s.ahead);
    outer.drop_key_biases(height, layer.slots);
    const float *w = s.sum, *e = s.sum + height * outer.columns;
    const Index vectors = height * outer.columns / V;
    const Vec results[] = {each_ee, each_we, dot(e, e, vectors, V), dot(w, e, vectors, V)};
    for (Index k = 0; k < 4; ++k) out[k * layer.neurons + i] = total(results[k]);
  });
}

EXPORT(adam)(const Adam& adam, const float* gradient, Index size) {
  const FlushDenormals flush;
  adam.apply(gradient, 0, size);
  return 0;
}
