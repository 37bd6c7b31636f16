// What one thread needs to work on a tile, carved from the caller's workspace.
#pragma once

#include <initializer_list>

#include "cpu/engine.h"
#include "cpu/matmul.h"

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

struct LayerMemory {
  Packed weight, direction;
  float *offset = nullptr, *offset_direction = nullptr, *offset_sum = nullptr;
  float *gain = nullptr, *gain_direction = nullptr, *gain_sum = nullptr;
  Rows weight_sum;
  // With u the angle: h = sin u, c = cos u, and the tangents h' = c u' and -c' = h u'.
  Rows h, c, h_tangent, bend;
  Rows product, product_tangent;  // before the gain, where there is one
};

struct ThreadMemory {
  LayerMemory* layers = nullptr;
  Rows coords, coords_tangent;
  Rows adjoint[2], adjoint_tangent[2];
  Rows spare;
  double loss_sum = 0;
};

// Coordinates and outputs need more than bf16's eight bits, and their products are small.
inline bool uses_pairs(const Problem& p, int index) {
  const Layer& layer = p.layers[index];
  return kHasBf16 && p.bf16 && layer.sine && (index > 0 || layer.inputs >= 16);
}

// A narrow input goes down the rows of the weight's sum, where it needs no padding.
inline bool sums_transposed(const Layer& layer) { return layer.inputs < kLanes; }

inline bool passes_back(const Problem& p, int index) {
  return p.pass != Pass::kForward && (index > 0 || p.coords.gradient);
}

inline int widest(const Problem& p) {
  int width = p.layers[0].inputs;
  for (int l = 0; l < p.depth; ++l) width = larger(width, p.layers[l].outputs);
  return width;
}

inline Packed take_packed(Arena& arena, const Problem& p, int index) {
  const Layer& layer = p.layers[index];
  Packed packed;
  packed.forward = arena.take<float>(size_t(layer.inputs) * padded(layer.outputs));
  if (passes_back(p, index)) packed.backward = arena.take<float>(size_t(layer.outputs) * padded(layer.inputs));
  return packed;
}

// `owner` is the thread that holds the packed copy of the weights that all signals share.
inline ThreadMemory take_thread_memory(Arena& arena, const Problem& p, int tile, const ThreadMemory* owner) {
  const bool backward = p.pass != Pass::kForward, tangent = p.pass == Pass::kCurvature;
  const int width = widest(p);
  ThreadMemory memory;
  memory.layers = arena.take<LayerMemory>(p.depth);
  memory.coords = arena.rows(tile, p.layers[0].inputs);
  if (p.coords.direction) memory.coords_tangent = arena.rows(tile, p.layers[0].inputs);
  for (int side = 0; side < 2; ++side) {
    memory.adjoint[side] = arena.rows(tile, width);
    if (tangent) memory.adjoint_tangent[side] = arena.rows(tile, width);
  }
  if (kHasBf16 && p.bf16) memory.spare = arena.rows(tile + 1, width);
  for (int l = 0; l < p.depth; ++l) {
    const Layer& layer = p.layers[l];
    LayerMemory m;
    if (!owner || layer.weight.signal_stride) {
      m.weight = take_packed(arena, p, l);
      if (layer.weight.direction) m.direction = take_packed(arena, p, l);
    } else if (arena.base) {
      m.weight = owner->layers[l].weight;
      m.direction = owner->layers[l].direction;
    }
    m.offset = arena.take<float>(padded(layer.outputs));
    m.offset_direction = arena.take<float>(padded(layer.outputs));
    m.offset_sum = arena.take<float>(padded(layer.outputs));
    if (layer.gain.value) {
      for (float** row : {&m.gain, &m.gain_direction, &m.gain_sum}) *row = arena.take<float>(padded(layer.outputs));
    }
    if (layer.weight.gradient) {
      m.weight_sum =
          sums_transposed(layer) ? arena.rows(layer.inputs, layer.outputs) : arena.rows(layer.outputs, layer.inputs);
    }
    // Nothing is kept for a backward pass that does not come: two buffers take turns.
    m.h = backward ? arena.rows(tile, layer.outputs) : memory.adjoint[l % 2];
    if (backward && layer.sine) m.c = arena.rows(tile, layer.outputs);
    if (tangent) m.h_tangent = arena.rows(tile, layer.outputs);
    if (tangent && layer.sine) m.bend = arena.rows(tile, layer.outputs);
    if (layer.gain.value) m.product = backward ? arena.rows(tile, layer.outputs) : m.h;
    if (layer.gain.value && tangent) m.product_tangent = arena.rows(tile, layer.outputs);
    if (arena.base) memory.layers[l] = m;
  }
  return memory;
}

}  // namespace
}  // namespace mscn::cpu
