// One tile of coordinates through every layer, up and down again. Only sums leave the cache.
// A prime marks a tangent, the derivative along the problem's direction:
//   up     u = W h_in + m      u' = W h_in' + W' h_in + m'
//   down   d = a c             d' = a' c - a h u'
//          a_in = W^T d        a_in' = W^T d' + W'^T d
//   sums   dm = d              dm' = d'
//          dW = d h_in^T       dW' = d' h_in^T + d h_in'^T
// That is for sines. Any other activation f has c = f'(u), and -f''(u) in the place of h in d'.
// A gain g stands between the product z = W h_in and the offset: u = g z + m, dg = d z, and g d goes on down.
#pragma once

#include "cpu/activation.h"

namespace mscn::cpu {
namespace {

__attribute__((noinline)) inline double squared_error(Rows outputs, int rows, int width, const float* targets) {
  double sum = 0;
  for (int r = 0; r < rows; ++r) {
    float in_row = 0;
    for (int n = 0; n < width; ++n) {
      const float error = outputs[r][n] - targets[r * width + n];
      in_row += error * error;
    }
    sum += in_row;
  }
  return sum;
}

// The adjoint of an output, for each unit of its error.
inline float loss_slope(const Problem& p, int64_t signal) {
  const float weight = p.loss_weight.value ? p.loss_weight.value[signal] : 1;
  return float(2.0 * weight / (double(p.points) * p.layers[p.depth - 1].outputs));
}

inline void add_to_weight_sum(const Problem& p, const ThreadMemory& memory, int l, Rows d, Rows h, int rows) {
  const Layer& layer = p.layers[l];
  const bool swaps = sums_transposed(layer);
  add_outer_products(swaps ? h : d, weight_sum_rows(layer), swaps ? d : h, weight_sum_columns(layer), rows,
                     uses_pairs(p, l), memory.layers[l].weight_sum, memory.spare);
}

// False where the curvature is wanted only by the targets or the cotangent.
inline bool needs_way_down(const Problem& p) {
  for (int l = 0; l < p.depth; ++l) {
    if (p.layers[l].weight.gradient || p.layers[l].offset.gradient || p.layers[l].gain.gradient) return true;
  }
  return p.coords.gradient;
}

template <Pass kPass>
class Tile {
 public:
  Tile(const Problem& problem, ThreadMemory& memory, int64_t signal, int64_t first, int rows, KeptTile angles = {},
       KeptTile adjoints = {}, KeptTile tangents = {})
      : p_(problem),
        memory_(memory),
        signal_(signal),
        first_(first),
        rows_(rows),
        angles_(angles),
        adjoints_(adjoints),
        tangents_(tangents) {}

  void run() {
    go_up();
    const int width = channels(), inputs = p_.layers[0].inputs;
    if (p_.result && p_.squared_error) {
      memory_.loss_sum += squared_error(last().h, rows_, width, p_.objective.value + position(width));
    } else if (p_.result) {
      write(last().h, width, p_.result + position(width));
    }
    if constexpr (kPass != Pass::kForward) {
      start_backward();
      if (kTangent && !needs_way_down(p_)) return;
      for (int l = p_.depth - 1; l >= 0; --l) go_down<Slope::kSine>(l);
      if (p_.coords.gradient) write(kTangent ? a_tangent_ : a_, inputs, p_.coords.gradient + position(inputs));
    }
  }

  void go_up() {
    const int inputs = p_.layers[0].inputs;
    if (kPass != Pass::kForward || !memory_.table.sines) {
      read(p_.coords.value + signal_ * p_.coords.signal_stride + first_ * inputs, inputs, memory_.coords);
    }
    if (p_.coords.direction) read(p_.coords.direction + position(inputs), inputs, memory_.coords_tangent);
    for (int l = 0; l < p_.depth; ++l) go_up(l);
  }

  // The way down from `output_adjoint`, for shared_start.h.
  void go_down_bent(Rows output_adjoint) {
    a_ = output_adjoint;
    for (int l = p_.depth - 1; l >= 0; --l) go_down<Slope::kBent>(l);
  }

 private:
  static constexpr bool kTangent = kPass == Pass::kCurvature;

  int64_t position(int width) const { return (signal_ * p_.points + first_) * width; }
  int channels() const { return p_.layers[p_.depth - 1].outputs; }
  const LayerMemory& last() const { return memory_.layers[p_.depth - 1]; }
  Rows input(int l) const { return l ? memory_.layers[l - 1].h : memory_.coords; }
  Rows input_tangent(int l) const { return l ? memory_.layers[l - 1].h_tangent : memory_.coords_tangent; }
  void read(const float* source, int width, Rows target) const { read_rows(source, rows_, width, target); }
  void write(Rows source, int width, float* target) const { write_rows(source, rows_, width, target); }

  void go_up(int l) {
    const Layer& layer = p_.layers[l];
    const LayerMemory& m = memory_.layers[l];
    const int width = layer.outputs;
    const auto apply = [&](Rows from, const float* weights, Rows addend, Rows to, const float* soon = nullptr) {
      apply_weights(from, rows_, layer.inputs, weights, width, uses_pairs(p_, l), addend, to, memory_.spare, soon);
      return to;
    };
    const bool gained = layer.gain.value, tabled = l == 0 && memory_.table.sines;
    const Rows kept = keeps_angle(p_, l) ? angles_.take(rows_, width) : Rows{};
    const bool is_known = tabled || (kept && angles_.is_filled);
    Rows angles = kept ? kept : gained ? m.product : m.h;
    if (!is_known) apply(input(l), m.weight.forward, {gained ? nullptr : m.offset, 0}, angles, angles_.next);
    Rows tangents;
    if constexpr (kTangent) {
      const Rows kept_tangents = keeps_angle(p_, l) && !gained ? tangents_.take(rows_, width) : Rows{};
      const Rows target = kept_tangents ? kept_tangents : gained ? m.product_tangent : m.h_tangent;
      if (!kept_tangents || !tangents_.is_filled) {
        Rows sum = {gained ? nullptr : m.offset_direction, 0};
        if (input_tangent(l))
          sum = apply(input_tangent(l), m.weight.forward, sum, target, is_known ? kept.data : nullptr);
        if (layer.weight.direction) sum = apply(input(l), m.direction.forward, sum, target);
        if (sum.data != target.data) fill_rows(target, rows_, width, sum.data);
      }
      tangents = gained ? m.h_tangent : target;
    }
    if (gained) {
      up_through_gain<kTangent>(m, angles, rows_, width);
      angles = m.h;
    }
    if (tabled) {
      activate_by_addition<kPass>(m, memory_.offset_table, memory_.table, tangents, first_, rows_, width);
    } else if (is_sine(layer)) {
      (p_.bf16 ? activate<kPass, kHasBf16> : activate<kPass, false>)(m, angles, tangents, rows_, width);
    } else if (layer.is_hidden) {
      activate_otherwise(layer.activation, m, angles, tangents, rows_, width);
    }
  }

  void start_backward() {
    const int width = channels();
    const int64_t at = position(width);
    a_ = memory_.adjoint[0];
    a_tangent_ = memory_.adjoint_tangent[0];
    read(p_.objective.value + at, width, a_);
    if constexpr (kTangent) {
      if (p_.objective.direction) {
        read(p_.objective.direction + at, width, a_tangent_);
      } else {
        fill_rows(a_tangent_, rows_, width);
      }
    }
    if (!p_.squared_error) {
      if (kTangent && p_.objective.gradient) write(last().h_tangent, width, p_.objective.gradient + at);
      return;
    }
    const float slope = loss_slope(p_, signal_);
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
    if (p_.objective.gradient) {
      write(kTangent ? a_tangent_ : a_, width, p_.objective.gradient + at);
      for (int64_t i = 0; i < int64_t{rows_} * width; ++i) p_.objective.gradient[at + i] *= -1;
    }
  }

  template <Slope kSlope>
  void go_down(int l) {
    const Layer& layer = p_.layers[l];
    const LayerMemory& m = memory_.layers[l];
    const Adjoints adjoints = {kept_a_ ? kept_a_ : a_, a_, a_tangent_};
    (layer.is_hidden ? through_activation<kTangent, kSlope>
                     : through_activation<kTangent, Slope::kOne>)(m, adjoints, rows_, layer.outputs);
    if (layer.gain.value) down_through_gain<kTangent>(m, a_, a_tangent_, rows_, layer.outputs);
    if (layer.weight.gradient) {
      add_to_weight_sum(p_, memory_, l, kTangent ? a_tangent_ : a_, input(l), rows_);
      if (kTangent && input_tangent(l)) add_to_weight_sum(p_, memory_, l, a_, input_tangent(l), rows_);
    }
    if (!passes_back(p_, l)) return;
    const int buffer = a_.data == memory_.adjoint[0].data;
    const Rows below = memory_.adjoint[buffer], below_tangent = memory_.adjoint_tangent[buffer];
    const auto apply = [&](Rows from, const float* weights, Rows addend, Rows to, const float* soon = nullptr) {
      apply_weights(from, rows_, layer.outputs, weights, layer.inputs, uses_pairs(p_, l), addend, to, memory_.spare,
                    soon);
    };
    kept_a_ = keeps_adjoint(p_, l - 1) ? adjoints_.take(rows_, layer.inputs) : Rows{};
    const bool is_known = kept_a_ && adjoints_.is_filled;
    if (!is_known && (!kTangent || l > 0)) apply(a_, m.weight.backward, {}, kept_a_ ? kept_a_ : below, adjoints_.next);
    if constexpr (kTangent) {
      apply(a_tangent_, m.weight.backward, {}, below_tangent, is_known ? kept_a_.data : nullptr);
      if (layer.weight.direction) apply(a_, m.direction.backward, below_tangent, below_tangent);
    }
    a_ = below;
    a_tangent_ = below_tangent;
  }

  const Problem& p_;
  ThreadMemory& memory_;
  const int64_t signal_, first_;
  const int rows_;
  KeptTile angles_, adjoints_, tangents_;
  Rows a_, a_tangent_, kept_a_;
};

}  // namespace
}  // namespace mscn::cpu
