// A thread's work before a signal's first tile and after its last: offsets come in, and sums go out.
#pragma once

#include "cpu/activation.h"
#include "cpu/weights.h"

namespace mscn::cpu {
namespace {

MSCN_INLINE void emit(const float* sum, int64_t step, int count, float scale, bool add, float* target) {
  for (int i = 0; i < count; ++i) target[i] = (add ? target[i] : 0.f) + scale * sum[i * step];
}

inline void clear_weight_sum(const Layer& layer, float* sum) {
  if (sum) std::memset(sum, 0, sizeof(float) * weight_sum_rows(layer) * padded(weight_sum_columns(layer)));
}

inline void emit_weight_sum(const Layer& layer, const float* sum, bool add, float* target) {
  const int64_t rows = weight_sum_rows(layer), columns = weight_sum_columns(layer);
  for (int64_t row = 0; row < rows; ++row) {
    for (int first = 0; first < columns; first += kPanel) {
      const int count = smaller(kPanel, int(columns - first));
      const float* part = sum + first * rows + row * padded(count);
      if (!sums_transposed(layer)) {
        emit(part, 1, count, layer.scale, add, target + row * columns + first);
        continue;
      }
      for (int n = 0; n < count; ++n) emit(part + n, 1, 1, layer.scale, add, target + (first + n) * rows + row);
    }
  }
}

// Of the matrices that are this signal's own.
inline void pack_own_weights(const Problem& p, int l, int64_t signal, const LayerMemory& m) {
  const Operand& weight = p.layers[l].weight;
  pack_matrix(p, l, weight.value + signal * weight.signal_stride, m.weight);
  if (weight.direction) pack_matrix(p, l, weight.direction + signal * weight.signal_stride, m.direction);
}

inline void begin_signal(const Problem& p, ThreadMemory& memory, int64_t signal) {
  memory.loss_sum = 0;
  for (int l = 0; l < p.depth; ++l) {
    const Layer& layer = p.layers[l];
    const LayerMemory& m = memory.layers[l];
    const auto take = [&](const Operand& operand, const float* source, float scale, float* target) {
      std::memset(target, 0, sizeof(float) * padded(layer.outputs));
      if (source) emit(source + signal * operand.signal_stride, 1, layer.outputs, scale, false, target);
    };
    take(layer.offset, layer.offset.value, 1, m.offset);
    const float* bias = layer.bias.value + signal * layer.bias.signal_stride;
    for (int n = 0; n < layer.outputs; ++n) m.offset[n] = layer.scale * (m.offset[n] + bias[n]);
    if (p.pass == Pass::kCurvature) take(layer.offset, layer.offset.direction, layer.scale, m.offset_direction);
    if (p.pass != Pass::kForward) take(layer.offset, nullptr, 0, m.offset_sum);
    if (layer.gain.value) {
      take(layer.gain, layer.gain.value, 1, m.gain);
      take(layer.gain, layer.gain.direction, 1, m.gain_direction);
      take(layer.gain, nullptr, 0, m.gain_sum);
    }
    if (layer.weight.signal_stride) {
      pack_own_weights(p, l, signal, m);
      clear_weight_sum(layer, m.weight_sum);
    }
  }
  if (memory.table.sines) {
    const AngleTable& own = memory.offset_table;
    tabulate({memory.layers[0].offset, 0}, 1, p.layers[0].outputs, own.sines, own.cosines);
  }
}

// The losses, or in the curvature pass their tangents.
inline void emit_loss(const Problem& p, double sum, int64_t signal, bool add) {
  float* losses = p.pass == Pass::kCurvature ? p.loss_weight.gradient : p.result;
  if (!p.squared_error || !losses) return;
  const float mean = float(sum / (double(p.points) * p.layers[p.depth - 1].outputs));
  emit(&mean, 1, 1, 1, add, losses + signal);
}

inline void emit_offset_sum(const Layer& layer, const float* sum, int64_t signal, bool add) {
  const Operand& offset = layer.offset;
  if (offset.gradient) emit(sum, 1, layer.outputs, layer.scale, add, offset.gradient + signal * offset.signal_stride);
}

// `add`: an earlier thread has already written its part of this signal.
inline void end_signal(const Problem& p, const ThreadMemory& memory, int64_t signal, bool add) {
  emit_loss(p, memory.loss_sum, signal, add);
  for (int l = 0; l < p.depth; ++l) {
    const Layer& layer = p.layers[l];
    const LayerMemory& m = memory.layers[l];
    emit_offset_sum(layer, m.offset_sum, signal, add);
    if (layer.gain.gradient) {
      emit(m.gain_sum, 1, layer.outputs, 1, add, layer.gain.gradient + signal * layer.gain.signal_stride);
    }
    if (layer.weight.gradient && layer.weight.signal_stride) {
      emit_weight_sum(layer, m.weight_sum, add, layer.weight.gradient + signal * layer.weight.signal_stride);
    }
  }
}

}  // namespace
}  // namespace mscn::cpu
