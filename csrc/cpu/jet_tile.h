// A tile's *jet*: its outputs with their first and second derivatives by the coordinates; and the jet's gradient.
// The value u, a tangent t_i for each axis and some second-order streams q are the rows of one product a layer:
//   up     h = f(u)      h_i = f' t_i      h_q = f' q + f'' sum_ij M_ij t_i t_j
//   down   dq = c f'     dt_i = b_i f' + f'' c sum_j (M_ij + M_ji) t_j
//          du = a f' + f'' (sum_i b_i t_i + c q) + f''' c sum_ij M_ij t_i t_j
// Here a, b and c are the adjoints of h, h_i and h_q. There is a q for each pair i <= j, whose M picks that pair.
// With fewer outputs than pairs there is one for each output instead, whose M is its Hessian's cotangent. The forward
// pass then needs no q at all: it goes down once for each output, and H_ij is the sum of a f'' t_i t_j over all units.
#pragma once

#include "cpu/jet_steps.h"
#include "cpu/tile.h"

namespace mscn::cpu {
namespace {

class JetTile {
 public:
  JetTile(const Problem& problem, ThreadMemory& memory, int64_t signal)
      : p_(problem), jet_(problem), memory_(memory), signal_(signal) {}

  // A few rows at a time, so that all their streams stay in cache.
  void run(int64_t first, int rows, KeptTile angles, KeptTile tangents) {
    for (int start = 0; start < rows; start += rows_) {
      first_ = first + start;
      rows_ = smaller(jet_.rows, rows - start);
      KeptTile own_angles = angles, own_tangents = tangents;
      enter();
      for (int l = 0; l < p_.depth; ++l) {
        const int width = p_.layers[l].outputs;
        const Rows u = keeps_angle(p_, l) ? own_angles.take(rows, width) : Rows{};
        const Rows t = keeps_angle(p_, l) ? own_tangents.take(rows * jet_.axes, width) : Rows{};
        go_up(l, {u.from(start), u && angles.is_filled}, {t.from(start * jet_.axes), t && tangents.is_filled});
      }
      is_forward() ? finish_forward() : go_down();
    }
  }

 private:
  struct Place {
    Rows rows;  // null where nothing is kept
    bool is_known;
  };

  bool is_forward() const { return p_.pass == Pass::kForward; }
  int64_t point(int row) const { return signal_ * p_.points + first_ + row; }
  int64_t entry(int row, int channel) const { return (point(row) * jet_.channels + channel) * jet_.entries; }
  Rows input(int l) const { return l ? memory_.layers[l - 1].h : memory_.coords; }
  Rows stream(Rows all, int index) const { return all.from(index * rows_); }

  JetInputs inputs_of(int l) const {
    const JetMemory& m = memory_.layers[l].jet;
    const Rows seconds = stream(m.before, 1 + jet_.axes);
    return {m.tangents, seconds, rows_, p_.layers[l].outputs, jet_.seconds, memory_.mixtures};
  }

  // Calls use(pair, at, mirrored) with the two places of each pair i <= j among a channel's entries.
  template <class Use>
  void for_pairs(Use use) const {
    const int axes = jet_.axes;
    for (int i = 0, pair = 0; i < axes; ++i) {
      for (int j = i; j < axes; ++j) use(pair++, 1 + axes + i * axes + j, 1 + axes + j * axes + i);
    }
  }

  void enter() const {
    const int axes = jet_.axes;
    read_rows(p_.coords.value + signal_ * p_.coords.signal_stride + first_ * axes, rows_, axes, memory_.coords);
    fill_rows(stream(memory_.coords, 1), (jet_.streams - 1) * rows_, axes);
    for (int i = 0; i < axes; ++i) {
      for (int r = 0; r < rows_; ++r) memory_.coords[(1 + i) * rows_ + r][i] = 1;
    }
    for (int k = 0; k < jet_.seconds; ++k) {
      for_pairs([&](int pair, int at, int mirrored) {
        for (int r = 0; r < rows_; ++r) {
          memory_.mixtures[r][k * jet_.pairs + pair] = jet_.by_output ? cotangent(r, k, at, mirrored) : pair == k;
        }
      });
    }
  }

  float cotangent(int row, int channel, int at, int mirrored) const {
    const float* own = p_.objective.value + entry(row, channel);
    return at == mirrored ? own[at] : own[at] + own[mirrored];
  }

  void go_up(int l, Place u, Place t) {
    const Layer& layer = p_.layers[l];
    LayerMemory& m = memory_.layers[l];
    if (!layer.is_hidden && !is_forward()) return;
    const Rows before = layer.is_hidden ? m.jet.before : m.h;
    const auto apply = [&](int index, int count, Rows addend, Rows to) {
      apply_weights(stream(input(l), index), count * rows_, layer.inputs, m.weight.forward, layer.outputs,
                    uses_pairs(p_, l), addend, to, memory_.spare);
    };
    const Rows values = u.rows ? u.rows : before;
    m.jet.tangents = t.rows ? t.rows : stream(before, 1);
    if (!u.is_known) apply(0, 1, {m.offset, 0}, values);
    if (!t.is_known) apply(1, jet_.axes, {}, m.jet.tangents);
    if (jet_.seconds) apply(1 + jet_.axes, jet_.seconds, {}, stream(before, 1 + jet_.axes));
    if (!layer.is_hidden) return;
    evaluate_rows(layer.activation, values, rows_, layer.outputs, m.h, m.jet.f1, m.jet.f2, m.jet.f3);
    with_jet_steps(jet_.axes, [&](auto steps) { steps.up(m.jet, inputs_of(l), m.h); });
  }

  // Into the buffer that `adjoints` are not in.
  Rows pass_back(int l, Rows adjoints, int rows) const {
    const Layer& layer = p_.layers[l];
    const Rows below = memory_.adjoint[adjoints.data == memory_.adjoint[0].data];
    apply_weights(adjoints, rows, layer.outputs, memory_.layers[l].weight.backward, layer.inputs, uses_pairs(p_, l), {},
                  below, memory_.spare);
    return below;
  }

  void finish_forward() const {
    const Rows outputs = memory_.layers[p_.depth - 1].h;
    for (int r = 0; r < rows_; ++r) {
      for (int c = 0; c < jet_.channels; ++c) {
        float* const own = p_.result + entry(r, c);
        for (int s = 0; s <= jet_.axes; ++s) own[s] = outputs[s * rows_ + r][c];
        if (jet_.by_output) continue;
        for_pairs([&](int pair, int at, int mirrored) {
          own[at] = own[mirrored] = outputs[(1 + jet_.axes + pair) * rows_ + r][c];
        });
      }
    }
    if (jet_.by_output) sum_hessians();
  }

  void sum_hessians() const {
    const int rows = jet_.channels * rows_, each = jet_.pairs * kLanes;
    Rows adjoints = memory_.adjoint[0];
    fill_rows(adjoints, rows, jet_.channels);
    for (int row = 0; row < rows; ++row) adjoints[row][row / rows_] = 1;
    std::memset(memory_.hessian_sums, 0, sizeof(float) * rows * each);
    for (int l = p_.depth - 2; l >= 0; --l) {
      adjoints = pass_back(l + 1, adjoints, rows);
      for (int c = 0; c < jet_.channels; ++c) {
        float* const sums = memory_.hessian_sums + c * rows_ * each;
        with_jet_steps(jet_.axes, [&](auto steps) {
          steps.add_to_hessian(memory_.layers[l].jet, inputs_of(l), stream(adjoints, c), sums);
        });
      }
    }
    for (int row = 0; row < rows; ++row) {
      float* const own = p_.result + entry(row % rows_, row / rows_);
      for_pairs([&](int pair, int at, int mirrored) {
        own[at] = own[mirrored] = sum_of_lanes(load(memory_.hessian_sums + row * each + pair * kLanes));
      });
    }
  }

  void go_down() const {
    const int rows = jet_.streams * rows_;
    Rows adjoints = memory_.adjoint[0];
    fill_rows(adjoints, rows, jet_.channels);
    for (int c = 0; c < jet_.channels; ++c) {
      for (int r = 0; r < rows_; ++r) {
        const auto second = [&](int k) -> float& { return adjoints[(1 + jet_.axes + k) * rows_ + r][c]; };
        for (int s = 0; s <= jet_.axes; ++s) adjoints[s * rows_ + r][c] = cotangent(r, c, s, s);
        if (jet_.by_output) {
          second(c) = 1;
        } else {
          for_pairs([&](int pair, int at, int mirrored) { second(pair) = cotangent(r, c, at, mirrored); });
        }
      }
    }
    for (int l = p_.depth - 1; l >= 0; --l) {
      const Layer& layer = p_.layers[l];
      const LayerMemory& m = memory_.layers[l];
      if (layer.is_hidden) {
        with_jet_steps(jet_.axes, [&](auto steps) { steps.down(m.jet, inputs_of(l), adjoints, m.offset_sum); });
      } else {
        through_activation<false, Slope::kOne>(m, {adjoints, adjoints, {}}, rows_, layer.outputs);
      }
      // The coordinates' second-order streams are zero.
      if (layer.weight.gradient)
        add_to_weight_sum(p_, memory_, l, adjoints, input(l), l ? rows : (1 + jet_.axes) * rows_);
      if (l || p_.coords.gradient) adjoints = pass_back(l, adjoints, l ? rows : rows_);
    }
    if (p_.coords.gradient) write_rows(adjoints, rows_, jet_.axes, p_.coords.gradient + point(0) * jet_.axes);
  }

  const Problem& p_;
  const JetSizes jet_;
  ThreadMemory& memory_;
  const int64_t signal_;
  int64_t first_ = 0;
  int rows_ = 0;
};

}  // namespace
}  // namespace mscn::cpu
