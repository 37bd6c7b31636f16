// A sine network's Jacobian by its shifts, a tile of points at a time.
//
// With u the angle of a layer, h = sin(u) and c = cos(u), a row starts from e = omega0 * (a mixture of the head's rows)
// and goes down: d = e * c is its part for that layer's shifts, and the next e is d x (omega0 * weight).
// The gradient of <cotangent, Jacobian> follows those steps in reverse: up through the rows, and down through h and c.
#pragma once

#include "cpu/matmul.h"
#include "cpu/memory.h"
#include "cpu/sincos.h"

namespace mscn::cpu {
namespace {

constexpr int kJacobianTile = 48;

struct JacobianLayer {
  Packed weight;  // times omega0; all threads read the same
  int first_slot, end_slot;
  float* offset;
  Rows h, c, e, c_adjoint;
  Rows weight_sum;
  float* bias_sum;
};

struct JacobianMemory {
  JacobianLayer* layers;
  Rows head, head_sum;  // times omega0
  Rows coords, mix, d, adjoint[2];
  Rows rows, gram;
};

class JacobianTile {
 public:
  JacobianTile(const Jacobian& p, const JacobianMemory& memory) : p_(p), m_(memory), top_(p.depth - 1) {
    while (m_.layers[lowest_].first_slot == m_.layers[lowest_].end_slot) ++lowest_;
  }

  void begin_signal(int64_t signal) const {
    for (int l = 0; l < p_.depth; ++l) {
      const float* shifts = p_.shifts ? p_.shifts + (signal * p_.depth + l) * p_.width : nullptr;
      for (int n = 0; n < p_.width; n += kLanes) {
        const Vector shift = shifts ? load_some(shifts + n, p_.width - n) : Vector{};
        store(m_.layers[l].offset + n, (load_some(p_.biases[l] + n, p_.width - n) + shift) * p_.omega0);
      }
    }
  }

  void write(int64_t first, int count) {
    read_rows(p_.coords + first * p_.inputs, rows_ = count, p_.inputs, m_.coords);
    go_up();
    write_rows(m_.layers[top_].h, rows_, p_.width, p_.sines + first * p_.width);
    for (int channel = 0; channel < p_.channels; ++channel) {
      fill_rows(m_.layers[top_].e, rows_, p_.width, m_.head[channel]);
      go_down([&](int r, int slot, float d) { p_.rows[((first + r) * p_.channels + channel) * p_.count + slot] = d; });
    }
  }

  // The products of `count` groups of points, each of which is one row. Points that are mixed with zeros are skipped.
  void add_to_gram(int64_t first_point, int count) {
    const int columns = p_.count + 1;
    fill_rows(m_.rows, count, columns);
    for (int r = 0; r < count; ++r) m_.rows[r][p_.count] = p_.wanted[first_point / p_.group + r];
    int owners[kJacobianTile];
    rows_ = 0;
    for (int64_t at = 0, end = int64_t{count} * p_.group; at < end; ++at) {
      const float* mix = p_.mix + (first_point + at) * p_.channels;
      bool matters = false;
      for (int channel = 0; channel < p_.channels; ++channel) matters |= mix[channel] != 0;
      if (matters) {
        read_rows(p_.coords + (first_point + at) * p_.inputs, 1, p_.inputs, m_.coords.from(rows_));
        read_rows(mix, 1, p_.channels, m_.mix.from(rows_));
        owners[rows_++] = int(at / p_.group);
      }
      if (rows_ == kJacobianTile || (rows_ && at + 1 == end)) {
        go_up();
        fill_rows(m_.layers[top_].e, rows_, p_.width);
        add_product(m_.mix, rows_, p_.channels, m_.head, p_.width, m_.layers[top_].e);
        go_down([&](int r, int slot, float d) { m_.rows[owners[r]][slot] += d; });
        rows_ = 0;
      }
    }
    for (int column = 0; column < columns; column += kPanel) {  // the upper triangle's panels
      const int end = smaller(columns, column + kPanel);
      add_outer(m_.rows, end, {m_.rows.data + column, m_.rows.stride}, end - column, count,
                {m_.gram.data + column, m_.gram.stride});
    }
  }

  void add_gradients(int64_t first, int count) {
    read_rows(p_.coords + first * p_.inputs, rows_ = count, p_.inputs, m_.coords);
    go_up();
    for (int l = 0; l < p_.depth; ++l) fill_rows(m_.layers[l].c_adjoint, rows_, p_.width);
    for (int channel = 0; channel < p_.channels; ++channel) {
      fill_rows(m_.layers[top_].e, rows_, p_.width, m_.head[channel]);
      go_down([](int, int, float) {});
      reverse_row(first, channel);
    }
    read_rows(p_.sines_adjoint + first * p_.width, rows_, p_.width, m_.adjoint[0]);
    for (int l = top_; l >= 0; --l) {
      const JacobianLayer& layer = m_.layers[l];
      for_vectors([&](int r, int n) {
        const Vector by_h = load(m_.adjoint[0][r] + n) * load(layer.c[r] + n);
        store(m_.d[r] + n, by_h - load(layer.c_adjoint[r] + n) * load(layer.h[r] + n));
      });
      add_up(m_.d, layer.bias_sum);
      add_outer(m_.d, p_.width, input_of(l), inputs_of(l), rows_, layer.weight_sum);
      if (l) apply(m_.d, p_.width, layer.weight.backward, {}, m_.adjoint[0]);
    }
  }

 private:
  template <class Use>
  MSCN_INLINE void for_vectors(Use use) const {
    for (int r = 0, rows = rows_, width = p_.width; r < rows; ++r) {
      for (int n = 0; n < width; n += kLanes) use(r, n);
    }
  }

  Rows input_of(int l) const { return l ? m_.layers[l - 1].h : m_.coords; }
  int inputs_of(int l) const { return l ? p_.width : p_.inputs; }

  void apply(Rows input, int inputs, const float* packed, Rows addend, Rows result) const {
    apply_weights(input, rows_, inputs, packed, p_.width, false, addend, result, {});
  }

  static void add_outer(Rows left, int left_width, Rows right, int right_width, int rows, Rows sums) {
    multiply({left.data, 1, left.stride, right.data, right.stride, sums.data, sums.stride, sums.data, sums.stride,
              left_width, padded(right_width), rows},
             false);
  }

  void add_up(Rows rows, float* sums) const {
    for (int n = 0; n < p_.width; n += kLanes) {
      Vector sum = load(sums + n);
      for (int r = 0; r < rows_; ++r) sum += load(rows[r] + n);
      store(sums + n, sum);
    }
  }

  MSCN_INTERLEAVED static void activate(Rows h, Rows c, int rows, int width) {
    for (int r = 0; r < rows; ++r) {
      float *sines = h[r], *cosines = c[r];
      int n = 0;
      const auto keep = [&](int i, Vector sine, Vector cosine) {
        store(sines + n + i * kLanes, sine);
        store(cosines + n + i * kLanes, cosine);
      };
      for (; n + kLanes < width; n += 2 * kLanes) sincos<false, 2>(sines + n, keep);
      if (n < width) sincos<false, 1>(sines + n, keep);
    }
  }

  void go_up() const {
    for (int l = 0; l < p_.depth; ++l) {
      const JacobianLayer& layer = m_.layers[l];
      apply(input_of(l), inputs_of(l), layer.weight.forward, {layer.offset, 0}, layer.h);
      activate(layer.h, layer.c, rows_, p_.width);
    }
  }

  void make_d(const JacobianLayer& layer) const {
    for_vectors(
        [e = layer.e, c = layer.c, d = m_.d](int r, int n) { store(d[r] + n, load(e[r] + n) * load(c[r] + n)); });
  }

  // Calls use(row, slot, d), from the top layer's e on.
  template <class Use>
  void go_down(Use use) const {
    for (int l = top_; l >= lowest_; --l) {
      const JacobianLayer& layer = m_.layers[l];
      const int64_t* slots = p_.slots;
      make_d(layer);
      for (int r = 0; r < rows_; ++r) {
        const float* d = m_.d[r];
        for (int slot = layer.first_slot; slot < layer.end_slot; ++slot) use(r, slot, d[slots[slot] - l * p_.width]);
      }
      if (l > lowest_) apply(m_.d, p_.width, layer.weight.backward, {}, m_.layers[l - 1].e);
    }
  }

  void reverse_row(int64_t first, int channel) const {
    const Rows by_d = m_.adjoint[0], by_e = m_.adjoint[1];
    fill_rows(by_d, rows_, p_.width);
    for (int l = lowest_; l <= top_; ++l) {
      const JacobianLayer& layer = m_.layers[l];
      if (l > lowest_) {
        apply(by_e, p_.width, layer.weight.forward, {}, by_d);
        make_d(layer);
        add_outer(m_.d, p_.width, by_e, p_.width, rows_, layer.weight_sum);
      }
      for (int r = 0; r < rows_; ++r) {
        const float* given = p_.rows_adjoint + ((first + r) * p_.channels + channel) * p_.count;
        float* own = by_d[r];
        for (int slot = layer.first_slot; slot < layer.end_slot; ++slot)
          own[p_.slots[slot] - l * p_.width] += given[slot];
      }
      for_vectors([=, c = layer.c, e = layer.e, by_c = layer.c_adjoint](int r, int n) {
        const Vector own = load(by_d[r] + n);
        store(by_e[r] + n, own * load(c[r] + n));
        store(by_c[r] + n, load(by_c[r] + n) + own * load(e[r] + n));
      });
    }
    add_up(by_e, m_.head_sum[channel]);
  }

  const Jacobian& p_;
  const JacobianMemory& m_;
  const int top_;
  int lowest_ = 0, rows_ = 0;
};

// Every thread gets a fixed run of tiles, and sums are joined in a fixed order.
class JacobianJob {
 public:
  explicit JacobianJob(const Jacobian& p)
      : p_(p),
        units_(p.points / p.group),
        threads_(int(smaller(int64_t{p.threads}, blocks_of(units_, int64_t{kJacobianTile / 4})))) {}

  Outcome run() {
    Arena measure;
    lay_out(measure);
    Arena arena{static_cast<char*>(workspace(Area::kScratch, measure.used))};
    if (!arena.base) return Outcome::kOutOfMemory;
    lay_out(arena);
    pack_weights();
    for (int64_t signal = 0; signal < p_.signals; ++signal) {
#pragma omp parallel for num_threads(threads_) schedule(static) if (threads_ > 1)
      for (int t = 0; t < threads_; ++t) run_share(t, signal);
      if (p_.gram) join_gram(p_.gram + signal * (p_.count + 1) * (p_.count + 1));
    }
    if (p_.gradients) join_gradients();
    return Outcome::kDone;
  }

 private:
  int inputs_of(int l) const { return l ? p_.width : p_.inputs; }

  void lay_out(Arena& arena) {
    memory_ = arena.take<JacobianMemory>(threads_);
    const auto tile = [&](int width, bool is_needed = true) { return arena.rows(is_needed * kJacobianTile, width); };
    const int sums = p_.gradients != nullptr, grams = p_.gram != nullptr;
    for (int t = 0; t < threads_; ++t) {
      const JacobianMemory m{arena.take<JacobianLayer>(p_.depth),
                             arena.rows(p_.channels, p_.width),
                             arena.rows(sums * p_.channels, p_.width),
                             tile(p_.inputs),
                             tile(p_.channels, grams),
                             tile(p_.width),
                             {tile(p_.width, sums), tile(p_.width, sums)},
                             tile(p_.count + 1, grams),
                             arena.rows(grams * (p_.count + 1), p_.count + 1)};
      for (int l = 0, slot = 0; l < p_.depth; ++l) {
        const int first = slot;
        while (slot < p_.count && p_.slots[slot] < int64_t{l + 1} * p_.width) ++slot;
        Packed weight = t && memory_ ? memory_[0].layers[l].weight : Packed{};
        if (!t) weight = {arena.matrix(inputs_of(l), p_.width), arena.matrix(p_.width, inputs_of(l))};
        const JacobianLayer layer{weight,
                                  first,
                                  slot,
                                  arena.matrix(1, p_.width),
                                  tile(p_.width),
                                  tile(p_.width),
                                  tile(p_.width),
                                  tile(p_.width, sums),
                                  arena.rows(sums * p_.width, inputs_of(l)),
                                  arena.matrix(1, p_.width)};
        if (memory_) m.layers[l] = layer;
      }
      if (memory_) memory_[t] = m;
    }
  }

  void pack_weights() const {
    for (int l = 0; l < p_.depth; ++l) {
      const Packed packed = memory_[0].layers[l].weight;
      pack(p_.weights[l], p_.width, inputs_of(l), inputs_of(l), p_.omega0, false, packed.backward);
      pack_transposed(p_.weights[l], inputs_of(l), p_.width, inputs_of(l), p_.omega0, false, packed.forward);
    }
  }

  void run_share(int thread, int64_t signal) const {
    const JacobianMemory& m = memory_[thread];
    for (int channel = 0; channel < p_.channels; ++channel) {
      const float* head = p_.weights[p_.depth] + int64_t{channel} * p_.width;
      for (int n = 0; n < p_.width; n += kLanes)
        store(m.head[channel] + n, load_some(head + n, p_.width - n) * p_.omega0);
    }
    if (p_.gram) fill_rows(m.gram, p_.count + 1, p_.count + 1);
    if (p_.gradients) fill_rows(m.head_sum, p_.channels, p_.width);
    for (int l = 0; p_.gradients && l < p_.depth; ++l) {
      fill_rows(m.layers[l].weight_sum, p_.width, inputs_of(l));
      fill_rows({m.layers[l].bias_sum, 0}, 1, p_.width);
    }
    JacobianTile tile(p_, m);
    tile.begin_signal(signal);
    const int64_t end = units_ * (thread + 1) / threads_;
    for (int64_t first = units_ * thread / threads_; first < end; first += kJacobianTile) {
      const int count = int(smaller(int64_t{kJacobianTile}, end - first));
      if (p_.gram) tile.add_to_gram(signal * p_.points + first * p_.group, count);
      if (p_.rows) tile.write(first, count);
      if (p_.gradients) tile.add_gradients(first, count);
    }
  }

  void join_gram(float* gram) const {
    for (int64_t i = 0, size = p_.count + 1; i < size; ++i) {
      for (int64_t j = i; j < size; ++j) {
        float sum = 0;
        for (int t = 0; t < threads_; ++t) sum += memory_[t].gram[i][j];
        gram[i * size + j] = gram[j * size + i] = sum;
      }
    }
  }

  template <class Sums>
  void join(float* gradient, int rows, int columns, Sums sums_of) const {
    for (int64_t r = 0; r < rows; ++r) {
      for (int n = 0; n < columns; n += kLanes) {
        Vector sum = {};
        for (int t = 0; t < threads_; ++t) sum += load(sums_of(memory_[t])[r] + n);
        store_some(gradient + r * columns + n, columns - n, sum * p_.omega0);
      }
    }
  }

  void join_gradients() const {
    using Memory = const JacobianMemory&;
    for (int l = 0; l < p_.depth; ++l) {
      join(p_.gradients[l], p_.width, inputs_of(l), [l](Memory m) { return m.layers[l].weight_sum; });
      join(p_.gradients[p_.depth + 1 + l], 1, p_.width, [l](Memory m) { return Rows{m.layers[l].bias_sum, 0}; });
    }
    join(p_.gradients[p_.depth], p_.channels, p_.width, [](Memory m) { return m.head_sum; });
  }

  const Jacobian& p_;
  const int64_t units_;
  const int threads_;
  JacobianMemory* memory_ = nullptr;
};

Outcome run_jacobian(const Jacobian& p) {
  const Outcome outcome = JacobianJob(p).run();
  trim_workspaces();
  return outcome;
}

}  // namespace
}  // namespace mscn::cpu
