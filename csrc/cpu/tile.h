// One tile of coordinates through every layer, up and down again. Only sums leave the cache.
// A prime marks a tangent, the derivative along the problem's direction:
//   up     u = W h_in + m      u' = W h_in' + W' h_in + m'
//   down   d = a c             d' = a' c - a h u'
//          a_in = W^T d        a_in' = W^T d' + W'^T d
//   sums   dm = d              dm' = d'
//          dW = d h_in^T       dW' = d' h_in^T + d h_in'^T
// A gain g stands between the product z = W h_in and the offset: u = g z + m, dg = d z, and g d goes on down.
#pragma once

#include "cpu/memory.h"
#include "cpu/sincos.h"

namespace mscn::cpu {
namespace {

template <Pass kPass>
class Tile {
 public:
  Tile(const Problem& problem, ThreadMemory& memory, int64_t signal, int64_t first, int rows)
      : p_(problem), memory_(memory), signal_(signal), first_(first), rows_(rows) {}

  void run() {
    const int inputs = p_.layers[0].inputs;
    read(p_.coords.value + signal_ * p_.coords.signal_stride + first_ * inputs, inputs, memory_.coords);
    if (p_.coords.direction) read(p_.coords.direction + position(inputs), inputs, memory_.coords_tangent);
    for (int l = 0; l < p_.depth; ++l) go_up(l);
    if constexpr (kPass == Pass::kForward) {
      finish_forward();
    } else {
      start_backward();
      for (int l = p_.depth - 1; l >= 0; --l) go_down(l);
      if (p_.coords.gradient) write(kTangent ? a_tangent_ : a_, inputs, p_.coords.gradient + position(inputs));
    }
  }

 private:
  static constexpr bool kTangent = kPass == Pass::kCurvature;

  int64_t position(int width) const { return (signal_ * p_.points + first_) * width; }
  int channels() const { return p_.layers[p_.depth - 1].outputs; }
  const LayerMemory& last() const { return memory_.layers[p_.depth - 1]; }
  Rows input(int l) const { return l ? memory_.layers[l - 1].h : memory_.coords; }
  Rows input_tangent(int l) const { return l ? memory_.layers[l - 1].h_tangent : memory_.coords_tangent; }

  static void copy_row(const float* from, int width, float* to) {
    int n = 0;
    for (; n + kLanes <= width; n += kLanes) store(to + n, load(from + n));
    // The constant bound keeps the compiler from calling memcpy for two or three numbers.
#pragma GCC unroll 16
    for (int i = 0; i < kLanes - 1; ++i) {
      if (n + i < width) to[n + i] = from[n + i];
    }
  }

  void read(const float* source, int width, Rows target) const {
    for (int r = 0; r < rows_; ++r) {
      store(target[r] + padded(width) - kLanes, Vector{});
      copy_row(source + int64_t{r} * width, width, target[r]);
    }
  }

  void write(Rows source, int width, float* target) const {
    for (int r = 0; r < rows_; ++r) copy_row(source[r], width, target + int64_t{r} * width);
  }

  void fill(Rows target, int width, const float* row) const {
    for (int r = 0; r < rows_; ++r) {
      for (int n = 0; n < width; n += kLanes) store(target[r] + n, row ? load(row + n) : Vector{});
    }
  }

  void go_up(int l) {
    const Layer& layer = p_.layers[l];
    const LayerMemory& m = memory_.layers[l];
    const bool pairs = uses_pairs(p_, l);
    const auto apply = [&](Rows from, const float* weights, Rows addend, Rows to) {
      apply_weights(from, rows_, layer.inputs, weights, layer.outputs, pairs, addend, to, memory_.spare);
      return to;
    };
    const bool gained = layer.gain.value;
    apply(input(l), m.weight.forward, {gained ? nullptr : m.offset, 0}, gained ? m.product : m.h);
    if constexpr (kTangent) {
      const Rows target = gained ? m.product_tangent : m.h_tangent;
      Rows sum = {gained ? nullptr : m.offset_direction, 0};
      if (input_tangent(l)) sum = apply(input_tangent(l), m.weight.forward, sum, target);
      if (layer.weight.direction) sum = apply(input(l), m.direction.forward, sum, target);
      if (sum.data != target.data) fill(target, layer.outputs, sum.data);
    }
    if (gained) up_through_gain(m, layer.outputs);
    if (!layer.sine) return;
    kHasBf16&& p_.bf16 ? activate<kHasBf16>(m, layer.outputs) : activate<false>(m, layer.outputs);
  }

  __attribute__((noinline)) void up_through_gain(const LayerMemory m, const int width) const {
    for (int r = 0, rows = rows_; r < rows; ++r) {
      for (int n = 0; n < width; n += kLanes) {
        const Vector z = load(m.product[r] + n), gain = load(m.gain + n);
        store(m.h[r] + n, z * gain + load(m.offset + n));
        if constexpr (kTangent) {
          const Vector moved = load(m.product_tangent[r] + n) * gain + z * load(m.gain_direction + n);
          store(m.h_tangent[r] + n, moved + load(m.offset_direction + n));
        }
      }
    }
  }

  // Turns the angle's adjoints into the product's, in place, and adds to the gain's sum.
  __attribute__((noinline)) void down_through_gain(const LayerMemory m, const int width) const {
    const Rows a = a_, a_tangent = a_tangent_;
    for (int n = 0, rows = rows_; n < width; n += kLanes) {
      const Vector gain = load(m.gain + n), gain_direction = load(m.gain_direction + n);
      Vector sum = {};
      for (int r = 0; r < rows; ++r) {
        const Vector d = load(a[r] + n), z = load(m.product[r] + n);
        if constexpr (kTangent) {
          const Vector d_tangent = load(a_tangent[r] + n);
          sum += d_tangent * z + d * load(m.product_tangent[r] + n);
          store(a_tangent[r] + n, d_tangent * gain + d * gain_direction);
        } else {
          sum += d * z;
        }
        store(a[r] + n, d * gain);
      }
      store(m.gain_sum + n, load(m.gain_sum + n) + sum);
    }
  }

  // Four vectors at once: a single polynomial is one long chain of dependent operations.
  template <bool kCoarse>
  MSCN_INTERLEAVED void activate(const LayerMemory m, int width) const {
    const bool gapless = m.h.stride == padded(width);
    const int runs = gapless ? 1 : rows_, length = padded(width) * (gapless ? rows_ : 1);
    for (int run = 0; run < runs; ++run) {
      int at = run * m.h.stride;
      const int end = at + length;
      for (; at + 4 * kLanes <= end; at += 4 * kLanes) activate_vectors<kCoarse, 4>(m, at);
      for (; at < end; at += kLanes) activate_vectors<kCoarse, 1>(m, at);
    }
  }

  template <bool kCoarse, int kCount>
  static MSCN_INLINE void activate_vectors(const LayerMemory& m, int first) {
    sincos<kCoarse, kCount>(m.h.data + first, [&](int index, Vector h, Vector c) __attribute__((always_inline)) {
      const int at = first + index * kLanes;
      store(m.h.data + at, h);
      if constexpr (kPass != Pass::kForward) store(m.c.data + at, c);
      if constexpr (kTangent) {
        const Vector u_tangent = load(m.h_tangent.data + at);
        store(m.h_tangent.data + at, c * u_tangent);
        store(m.bend.data + at, h * u_tangent);
      }
    });
  }

  void finish_forward() {
    const int width = channels();
    if (!p_.squared_error) return write(last().h, width, p_.result + position(width));
    const float* targets = p_.top.value + position(width);
    double sum = 0;
    for (int r = 0; r < rows_; ++r) {
      float in_row = 0;
      for (int n = 0; n < width; ++n) {
        const float error = last().h[r][n] - targets[r * width + n];
        in_row += error * error;
      }
      sum += in_row;
    }
    memory_.loss_sum += sum;
  }

  void start_backward() {
    const int width = channels();
    const int64_t at = position(width);
    a_ = memory_.adjoint[0];
    a_tangent_ = memory_.adjoint_tangent[0];
    read(p_.top.value + at, width, a_);
    if constexpr (kTangent) {
      if (p_.top.direction) {
        read(p_.top.direction + at, width, a_tangent_);
      } else {
        fill(a_tangent_, width, nullptr);
      }
    }
    if (!p_.squared_error) {
      if (kTangent && p_.top.gradient) write(last().h_tangent, width, p_.top.gradient + at);
      return;
    }
    const float weight = p_.loss_weight.value ? p_.loss_weight.value[signal_] : 1;
    const float slope = float(2.0 * weight / (double(p_.points) * width));
    Vector along = {};
    for (int r = 0; r < rows_; ++r) {
      for (int n = 0; n < width; n += kLanes) {
        const Vector error = load(last().h[r] + n) - load(a_[r] + n);
        store(a_[r] + n, error * slope);
        if constexpr (kTangent) {
          const Vector error_tangent = load(last().h_tangent[r] + n) - load(a_tangent_[r] + n);
          store(a_tangent_[r] + n, error_tangent * slope);
          along += error * error_tangent;
        }
      }
    }
    for (int i = 0; kTangent && i < kLanes; ++i) memory_.loss_sum += 2 * along[i];
    if (p_.top.gradient) {
      write(kTangent ? a_tangent_ : a_, width, p_.top.gradient + at);
      for (int64_t i = 0; i < int64_t{rows_} * width; ++i) p_.top.gradient[at + i] *= -1;
    }
  }

  // Turns a into d and a' into d' in place, and adds the last of them to the offset's sum.
  template <bool kSine>
  __attribute__((noinline)) void through_activation(const LayerMemory m, const int width) const {
    const Rows a = a_, a_tangent = a_tangent_;
    const int rows = rows_;
    for (int n = 0; n < width; n += kLanes) {
      Vector sum = {};
      for (int r = 0; r < rows; ++r) {
        Vector d = load(a[r] + n), d_tangent = {};
        if constexpr (kTangent) d_tangent = load(a_tangent[r] + n);
        if constexpr (kSine) {
          const Vector c = load(m.c[r] + n);
          if constexpr (kTangent) {
            d_tangent = d_tangent * c - d * load(m.bend[r] + n);
            store(a_tangent[r] + n, d_tangent);
          }
          d *= c;
          store(a[r] + n, d);
        }
        sum += kTangent ? d_tangent : d;
      }
      store(m.offset_sum + n, load(m.offset_sum + n) + sum);
    }
  }

  void go_down(int l) {
    const Layer& layer = p_.layers[l];
    const LayerMemory& m = memory_.layers[l];
    const bool pairs = uses_pairs(p_, l);
    layer.sine ? through_activation<true>(m, layer.outputs) : through_activation<false>(m, layer.outputs);
    if (layer.gain.value) down_through_gain(m, layer.outputs);
    if (layer.weight.gradient) {
      const auto add = [&](Rows d, Rows h) {
        if (sums_transposed(layer)) {
          add_outer_products(h, layer.inputs, d, layer.outputs, rows_, pairs, m.weight_sum, memory_.spare);
        } else {
          add_outer_products(d, layer.outputs, h, layer.inputs, rows_, pairs, m.weight_sum, memory_.spare);
        }
      };
      add(kTangent ? a_tangent_ : a_, input(l));
      if (kTangent && input_tangent(l)) add(a_, input_tangent(l));
    }
    if (!passes_back(p_, l)) return;
    const int side = a_.data == memory_.adjoint[0].data;
    const Rows below = memory_.adjoint[side], below_tangent = memory_.adjoint_tangent[side];
    const auto apply = [&](Rows from, const float* weights, Rows addend, Rows to) {
      apply_weights(from, rows_, layer.outputs, weights, layer.inputs, pairs, addend, to, memory_.spare);
    };
    if (!kTangent || l > 0) apply(a_, m.weight.backward, {}, below);
    if constexpr (kTangent) {
      apply(a_tangent_, m.weight.backward, {}, below_tangent);
      if (layer.weight.direction) apply(a_, m.direction.backward, below_tangent, below_tangent);
    }
    a_ = below;
    a_tangent_ = below_tangent;
  }

  const Problem& p_;
  ThreadMemory& memory_;
  const int64_t signal_, first_;
  const int rows_;
  Rows a_, a_tangent_;
};

}  // namespace
}  // namespace mscn::cpu
