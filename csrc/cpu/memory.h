// What one thread needs to work on a tile, carved from the caller's workspace.
#pragma once

#include <initializer_list>

#include "cpu/tiling.h"

namespace mscn::cpu {
namespace {

// Hands out cache-line-aligned blocks. With no base it only measures.
struct Arena {
  char* base = nullptr;
  size_t used = 0;

  template <class T>
  T* take(size_t count) {
    T* block = base ? reinterpret_cast<T*>(base + used) : nullptr;
    used += blocks_of(count * sizeof(T), size_t{64}) * 64;
    return block;
  }

  float* matrix(int64_t steps, int columns) { return take<float>(size_t(steps) * padded(columns)); }

  // The extra line keeps the rows of a wide layer from falling into the same cache sets.
  // The extra vector lets adjacent_pairs() read past the last row.
  Rows rows(int count, int width) {
    const int stride = padded(width) + (padded(width) % 128 ? 0 : 16);
    return {take<float>(size_t(count) * stride + kLanes), stride};
  }
};

// A weight matrix packed for the forward product and, transposed, for the backward one.
struct Packed {
  float* forward = nullptr;
  float* backward = nullptr;
};

// For jet_tile.h: a layer's streams before its activation, and that function's derivatives.
struct JetMemory {
  Rows before, tangents;  // the tangents lie in `before`, unless they are kept
  Rows f1, f2, f3;
};

struct LayerMemory {
  Packed weight, direction;
  float *offset = nullptr, *offset_direction = nullptr, *offset_sum = nullptr;
  float *gain = nullptr, *gain_direction = nullptr, *gain_sum = nullptr;
  float* weight_sum = nullptr;  // in panels
  // With u the angle: h = f(u), c = f'(u), and the tangents h' = c u' and bend = -c'.
  Rows h, c, h_tangent, bend;
  Rows product, product_tangent;  // before the gain, where there is one
  // For shared_start.h:
  Rows channel_adjoint;
  Rows all_offset_sums;   // [signals][outputs]
  Packed all_directions;  // [signals][outputs], and its transpose
  JetMemory jet;
};

struct AngleTable {
  Rows sines, cosines;
};

// For shared_start.h. The errors and tangents are those of one channel.
struct SharedMemory {
  Rows errors;           // [signals][rows], and then a row for the outputs
  Rows output_tangents;  // [rows][signals]
  Rows output_adjoint;   // [rows][channels]: where the last way down starts
  double* loss_sums = nullptr;
};

struct ThreadMemory {
  LayerMemory* layers = nullptr;
  Rows coords, coords_tangent;
  Rows adjoint[2], adjoint_tangent[2];
  Rows spare;
  AngleTable table, offset_table;  // see adds_angles()
  SharedMemory all;
  Rows mixtures;  // for jet_tile.h, as is the next
  float* hessian_sums = nullptr;
  double loss_sum = 0;
};

// Coordinates and outputs need more than bf16's eight bits, and their products are small.
inline bool uses_pairs(const Problem& p, int index) {
  const Layer& layer = p.layers[index];
  return kHasBf16 && p.bf16 && layer.is_hidden && (index > 0 || layer.inputs >= 16);
}

// A narrow input goes down the rows of the weight's sum, where it needs no padding.
inline bool sums_transposed(const Layer& layer) { return layer.inputs < kLanes; }
inline int weight_sum_rows(const Layer& layer) { return sums_transposed(layer) ? layer.inputs : layer.outputs; }
inline int weight_sum_columns(const Layer& layer) { return sums_transposed(layer) ? layer.outputs : layer.inputs; }

inline bool passes_back(const Problem& p, int index) {
  return (p.pass != Pass::kForward || p.is_jet) && (index > 0 || p.coords.gradient);
}

inline int widest(const Problem& p) {
  int width = p.layers[0].inputs;
  for (int l = 0; l < p.depth; ++l) width = larger(width, p.layers[l].outputs);
  return width;
}

inline Packed take_packed(Arena& arena, const Problem& p, int index) {
  const Layer& layer = p.layers[index];
  float* forward = arena.matrix(layer.inputs, layer.outputs);
  return {forward, passes_back(p, index) ? arena.matrix(layer.outputs, layer.inputs) : nullptr};
}

// What the layout of a thread's memory depends on.
struct Layout {
  const Problem& problem;
  const Packed* shared_weights;
  int tile;
  bool starts_shared;
};

// `owner` is the same layer of the thread that holds what all threads read, unless this is that thread.
inline LayerMemory take_layer_memory(Arena& arena, const Layout& layout, int l, const LayerMemory* owner,
                                     Rows passing) {
  const Problem& p = layout.problem;
  const Layer& layer = p.layers[l];
  const bool backward = p.pass != Pass::kForward, curvature = p.pass == Pass::kCurvature;
  const auto row = [&] { return arena.matrix(1, layer.outputs); };
  const auto rows = [&] { return arena.rows(layout.tile, layer.outputs); };
  const bool own_weight = layer.weight.signal_stride;
  LayerMemory m;
  m.weight = own_weight ? take_packed(arena, p, l) : layout.shared_weights[l];
  if (layer.weight.direction) m.direction = owner && !own_weight ? owner->direction : take_packed(arena, p, l);
  for (float** each : {&m.offset, &m.offset_direction, &m.offset_sum}) *each = row();
  if (layer.weight.gradient) m.weight_sum = arena.matrix(weight_sum_rows(layer), weight_sum_columns(layer));
  m.h = backward ? rows() : passing;
  if (p.is_jet && layer.is_hidden) {
    const auto derivative = [&] { return arena.rows(JetSizes(p).rows, layer.outputs); };
    m.jet = {rows(), {}, derivative(), derivative(), backward ? derivative() : Rows{}};
  } else if (backward && layer.is_hidden) {
    m.c = rows();
  }
  if (curvature && !layout.starts_shared) m.h_tangent = rows();
  if (curvature && layer.is_hidden) m.bend = rows();
  if (layer.gain.value) {
    for (float** each : {&m.gain, &m.gain_direction, &m.gain_sum}) *each = row();
    m.product = backward ? rows() : m.h;
    if (curvature) m.product_tangent = rows();
  }
  if (layout.starts_shared && backward) {
    m.channel_adjoint = curvature ? rows() : passing;
    if (!curvature && layer.offset.gradient) m.all_offset_sums = arena.rows(int(p.signals), layer.outputs);
    if (layer.offset.direction) {
      m.all_directions =
          owner ? owner->all_directions
                : Packed{arena.matrix(p.signals, layer.outputs), arena.matrix(layer.outputs, int(p.signals))};
    }
  }
  return m;
}

inline SharedMemory take_shared_memory(Arena& arena, const Problem& p, int tile) {
  SharedMemory all;
  all.loss_sums = arena.take<double>(p.signals);
  if (p.pass != Pass::kForward) all.errors = arena.rows(int(p.signals) + 1, tile);
  if (p.pass == Pass::kCurvature) {
    all.output_tangents = arena.rows(tile, int(p.signals));
    all.output_adjoint = arena.rows(tile, p.layers[p.depth - 1].outputs);
  }
  return all;
}

inline ThreadMemory take_thread_memory(Arena& arena, const Layout& layout, const ThreadMemory* owner) {
  const Problem& p = layout.problem;
  const int width = widest(p), tile = layout.tile;
  ThreadMemory memory;
  memory.layers = arena.take<LayerMemory>(p.depth);
  memory.coords = arena.rows(tile, p.layers[0].inputs);
  if (p.coords.direction) memory.coords_tangent = arena.rows(tile, p.layers[0].inputs);
  for (int buffer = 0; buffer < 2; ++buffer) {
    memory.adjoint[buffer] = arena.rows(tile, width);
    if (p.pass == Pass::kCurvature || layout.starts_shared) memory.adjoint_tangent[buffer] = arena.rows(tile, width);
  }
  if (kHasBf16 && p.bf16) memory.spare = arena.rows(tile + 1, width);
  if (p.is_jet) {
    const JetSizes jet(p);
    memory.mixtures = arena.rows(jet.rows, jet.seconds * jet.pairs);
    memory.hessian_sums = arena.take<float>(jet.by_output ? jet.channels * jet.rows * jet.pairs * kLanes : 0);
  } else if (layout.starts_shared) {
    memory.all = take_shared_memory(arena, p, tile);
  } else if (adds_angles(p)) {
    const int units = p.layers[0].outputs, points = int(p.points);
    memory.table = owner ? owner->table : AngleTable{arena.rows(points, units), arena.rows(points, units)};
    memory.offset_table = {arena.rows(1, units), arena.rows(1, units)};
  }
  // What no later step reads again passes through two buffers in turn.
  const Rows* passing = p.pass == Pass::kForward ? memory.adjoint : memory.adjoint_tangent;
  const LayerMemory unplaced;
  for (int l = 0; l < p.depth; ++l) {
    const LayerMemory* owners = !owner ? nullptr : arena.base ? &owner->layers[l] : &unplaced;
    const LayerMemory m = take_layer_memory(arena, layout, l, owners, passing[l % 2]);
    if (arena.base) memory.layers[l] = m;
  }
  return memory;
}

}  // namespace
}  // namespace mscn::cpu
