// A tile for every signal at once, where all have the same coordinates and the same network, as in MAML's first
// inner step. They then share the way up, and the Jacobian J of the outputs by the offsets: one way down a channel.
//
// With e_b the adjoint of signal b's outputs, its gradient is the sum of e_b J over points and channels.
// Along directions v_b of the offsets, the curvature summed over signals has two parts:
//   through J   for each channel, a tangent pass whose direction at a point is sum_b e_b v_b
//   through e   an ordinary way down from sum_b de_b/dy J v_b
// Both end in the same way down, so the first leaves its a h u' there as `bend`.
#pragma once

#include "cpu/signal_sums.h"
#include "cpu/tile.h"

namespace mscn::cpu {
namespace {

inline bool signals_are_alike(const Problem& p) {
  if (p.coords.signal_stride) return false;
  for (int l = 0; l < p.depth; ++l) {
    const Layer& layer = p.layers[l];
    if (layer.weight.signal_stride || layer.bias.signal_stride || layer.gain.value) return false;
    const float* first = layer.offset.value;
    for (int64_t signal = 1; first && signal < p.signals; ++signal) {
      for (int n = 0; n < layer.outputs; ++n) {
        if (first[signal * layer.offset.signal_stride + n] != first[n]) return false;
      }
    }
  }
  return true;
}

inline bool asks_only_what_is_shared(const Problem& p) {
  const bool curvature = p.pass == Pass::kCurvature;
  if (p.is_jet || p.coords.gradient || p.coords.direction || p.objective.direction) return false;
  if (p.pass == Pass::kGradient && (p.objective.gradient || p.result)) return false;
  for (int l = 0; l < p.depth; ++l) {
    const Layer& layer = p.layers[l];
    if (curvature && layer.is_hidden && !is_sine(layer)) return false;
    if (layer.weight.direction || (layer.weight.gradient && !curvature)) return false;
    if (curvature && (layer.is_hidden ? layer.offset.gradient && !p.pools_offsets : bool(layer.offset.direction)))
      return false;
  }
  return true;
}

// In multiply-adds a point, with a sine as 20 of them.
inline bool sharing_pays(const Problem& p) {
  double network = 0, units = 0;
  for (int l = 0; l < p.depth; ++l) {
    network += (p.layers[l].inputs + 20.0) * p.layers[l].outputs;
    units += padded(p.layers[l].outputs);
  }
  const double signals = double(p.signals), channels = p.layers[p.depth - 1].outputs;
  if (p.signals > 1 << 24) return false;  // they become rows of a product
  if (p.pass == Pass::kForward) return signals > 1;
  const double tiles = double(Tiling(p).count), threads = p.threads;
  const double together = ((1 + channels) * network + channels * (signals + kLanes) * units) / smaller(threads, tiles);
  return together < 1.75 * signals * network / smaller(threads, tiles * signals);
}

inline bool starts_shared(const Problem& p) {
  return sharing_pays(p) && asks_only_what_is_shared(p) && signals_are_alike(p);
}

// The offsets' directions of one layer, as the right factor of both products that they enter.
inline void pack_directions(const Problem& p, int l, const LayerMemory& m) {
  const Layer& layer = p.layers[l];
  const Operand& offset = layer.offset;
  if (!offset.direction) return;
  const int signals = int(p.signals);
  const Packed& packed = m.all_directions;
  pack(offset.direction, signals, layer.outputs, offset.signal_stride, layer.scale, false, packed.forward);
  pack_transposed(offset.direction, layer.outputs, signals, offset.signal_stride, layer.scale, false, packed.backward);
}

class SharedTile {
 public:
  SharedTile(const Problem& problem, ThreadMemory& memory, int64_t first, int rows)
      : p_(problem), memory_(memory), all_(memory.all), first_(first), rows_(rows), signals_(int(p_.signals)) {}

  void run() {
    if (p_.pass == Pass::kForward) {
      Tile<Pass::kForward>(p_, memory_, 0, first_, rows_).go_up();
      return finish_forward();
    }
    Tile<Pass::kGradient> tile(p_, memory_, 0, first_, rows_);
    tile.go_up();
    const bool curvature = p_.pass == Pass::kCurvature;
    for (int l = 0; curvature && l < p_.depth; ++l) {
      if (p_.layers[l].is_hidden) fill_rows(memory_.layers[l].bend, rows_, p_.layers[l].outputs);
    }
    if (curvature) fill_rows(all_.output_adjoint, rows_, channels());
    for (int channel = 0; channel < channels(); ++channel) {
      find_output_adjoints(channel);
      go_down(channel);
      if (!curvature) continue;
      follow_output_tangents(channel);
      go_up_with_tangents();
    }
    if (curvature) tile.go_down_bent(all_.output_adjoint);
  }

 private:
  int channels() const { return p_.layers[p_.depth - 1].outputs; }
  Rows outputs() const { return memory_.layers[p_.depth - 1].h; }
  int64_t position(int signal) const { return (signal * p_.points + first_) * channels(); }

  void finish_forward() const {
    for (int b = 0; b < signals_; ++b) {
      if (p_.squared_error) {
        all_.loss_sums[b] += squared_error(outputs(), rows_, channels(), p_.objective.value + position(b));
      } else {
        write_rows(outputs(), rows_, channels(), p_.result + position(b));
      }
    }
  }

  void find_output_adjoints(int channel) const {
    const int step = channels();
    float* y = all_.errors[signals_];
    for (int r = 0; r < rows_; ++r) y[r] = outputs()[r][channel];
    for (int b = 0; b < signals_; ++b) {
      const float* given = p_.objective.value + position(b) + channel;
      float* e = all_.errors[b];
      const float slope = loss_slope(p_, b);
      for (int r = 0; r < rows_; ++r) e[r] = p_.squared_error ? (y[r] - given[r * step]) * slope : given[r * step];
    }
  }

  // d = a c, in the first of the thread's two adjoint buffers.
  Rows angle_adjoints(int l) const {
    const LayerMemory m = memory_.layers[l];
    if (!p_.layers[l].is_hidden) return m.channel_adjoint;
    const Rows d = memory_.adjoint[0];
    for (int r = 0, rows = rows_, width = p_.layers[l].outputs; r < rows; ++r) {
      for (int n = 0; n < width; n += kLanes) store(d[r] + n, load(m.channel_adjoint[r] + n) * load(m.c[r] + n));
    }
    return d;
  }

  // One channel's part of J, layer by layer. Adds e J to the sums, or in the curvature pass finds J v.
  void go_down(int channel) const {
    const Rows one_hot = memory_.layers[p_.depth - 1].channel_adjoint;
    fill_rows(one_hot, rows_, channels());
    for (int r = 0; r < rows_; ++r) one_hot[r][channel] = 1;
    if (p_.pass == Pass::kCurvature) fill_rows(all_.output_tangents, rows_, signals_);
    for (int l = p_.depth - 1; l >= 0; --l) {
      const Layer& layer = p_.layers[l];
      const LayerMemory& m = memory_.layers[l];
      const Rows d = angle_adjoints(l), tangents = all_.output_tangents;
      if (layer.offset.direction) {
        apply_weights(d, rows_, layer.outputs, m.all_directions.backward, signals_, false, tangents, tangents, {});
      } else if (m.all_offset_sums) {
        add_product(all_.errors, signals_, rows_, d, layer.outputs, m.all_offset_sums);
      }
      if (l == 0) break;
      apply_weights(d, rows_, layer.outputs, m.weight.backward, layer.inputs, uses_pairs(p_, l), {},
                    memory_.layers[l - 1].channel_adjoint, memory_.spare);
    }
  }

  void follow_output_tangents(int channel) const {
    const int step = channels();
    const float* y = all_.errors[signals_];
    for (int b = 0; b < signals_; ++b) {
      const int64_t at = position(b) + channel;
      const float slope = loss_slope(p_, b);
      float along = 0;
      for (int r = 0; r < rows_; ++r) {
        const float tangent = all_.output_tangents[r][b];
        if (p_.objective.gradient) p_.objective.gradient[at + r * step] = p_.squared_error ? -slope * tangent : tangent;
        if (!p_.squared_error) continue;
        all_.output_adjoint[r][channel] += slope * tangent;
        along += (y[r] - p_.objective.value[at + r * step]) * tangent;
      }
      all_.loss_sums[b] += 2 * along;
    }
  }

  void go_up_with_tangents() const {
    Rows below;
    for (int l = 0; l < p_.depth; ++l) {
      const Layer& layer = p_.layers[l];
      const LayerMemory m = memory_.layers[l];
      if (below && layer.weight.gradient) add_to_weight_sum(p_, memory_, l, angle_adjoints(l), below, rows_);
      if (!layer.offset.direction) continue;
      const Rows tangent = memory_.adjoint_tangent[l % 2];
      apply_transposed(all_.errors, signals_, rows_, m.all_directions.forward, layer.outputs, tangent);
      if (below) {
        apply_weights(below, rows_, layer.inputs, m.weight.forward, layer.outputs, uses_pairs(p_, l), tangent, tangent,
                      memory_.spare);
      }
      for (int r = 0, rows = rows_, width = layer.outputs; r < rows; ++r) {
        for (int n = 0; n < width; n += kLanes) {
          const Vector u_tangent = load(tangent[r] + n);
          store(tangent[r] + n, load(m.c[r] + n) * u_tangent);
          store(m.bend[r] + n, load(m.bend[r] + n) + load(m.channel_adjoint[r] + n) * load(m.h[r] + n) * u_tangent);
        }
      }
      below = tangent;
    }
  }

  const Problem& p_;
  ThreadMemory& memory_;
  const SharedMemory all_;
  const int64_t first_;
  const int rows_, signals_;
};

// Tiles [begin, end) of the points.
inline void run_shared_tiles(const Problem& p, ThreadMemory& memory, const Tiling& tiling, int64_t begin, int64_t end) {
  begin_signal(p, memory, 0);
  for (int64_t b = 0; b < p.signals; ++b) memory.all.loss_sums[b] = 0;
  for (int l = 0; l < p.depth; ++l) {
    if (const Rows sums = memory.layers[l].all_offset_sums) fill_rows(sums, int(p.signals), p.layers[l].outputs);
  }
  for (int64_t tile = begin; tile < end; ++tile) SharedTile(p, memory, tiling.first(tile), tiling.rows(tile)).run();
}

// Joins the threads' sums for one signal. The curvature's sums over all signals go to the first.
inline void end_shared_signal(const Problem& p, const ThreadMemory* memory, int threads, int64_t signal) {
  for (int t = 0; t < threads; ++t) {
    emit_loss(p, memory[t].all.loss_sums[signal], signal, t > 0);
    for (int l = 0; l < p.depth; ++l) {
      const Layer& layer = p.layers[l];
      const LayerMemory& m = memory[t].layers[l];
      if (!layer.offset.gradient) continue;
      if (m.all_offset_sums || signal == 0) {
        emit_offset_sum(layer, m.all_offset_sums ? m.all_offset_sums[signal] : m.offset_sum, signal, t > 0);
      } else {
        std::memset(layer.offset.gradient + signal * layer.offset.signal_stride, 0, sizeof(float) * layer.outputs);
      }
    }
  }
}

}  // namespace
}  // namespace mscn::cpu
