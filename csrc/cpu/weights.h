// The packed weights that all signals share. They last from call to call, so that the passes of a meta-step pack
// them once. They are compared by value: an optimiser may change a weight without changing its address or version.
#pragma once

#include "cpu/memory.h"

namespace mscn::cpu {
namespace {

inline void pack_matrix(const Problem& p, int l, const float* source, Packed packed) {
  const Layer& layer = p.layers[l];
  const bool pairs = uses_pairs(p, l);
  // The backward form comes first. It is the one compared later, so a weight that changes meanwhile is packed again.
  if (packed.backward) pack(source, layer.outputs, layer.inputs, layer.inputs, layer.scale, pairs, packed.backward);
  pack_transposed(source, layer.inputs, layer.outputs, layer.inputs, layer.scale, pairs, packed.forward);
}

class SharedWeights {
 public:
  explicit SharedWeights(const Problem& p) : p_(p) {
    Arena measure;
    lay_out(measure);
    Arena arena{static_cast<char*>(workspace(Area::kPackedWeights, measure.used))};
    if (arena.base) lay_out(arena);
  }

  // Null if there was no memory.
  const Packed* layers() const { return layers_; }

  // Every layer must be updated before the next call.
  void update(int l) const {
    const Layer& layer = p_.layers[l];
    if (layer.weight.signal_stride) return;
    if (has_same_layout_ && is_packed(layer.weight.value, layer.outputs, layer.inputs, layer.inputs, layer.scale,
                                      uses_pairs(p_, l), layers_[l].backward)) {
      return;
    }
    pack_matrix(p_, l, layer.weight.value, layers_[l]);
  }

  // For a call that fails before it has updated them.
  void forget() const { signature_[0] = 0; }

 private:
  // The matrices lie in the order of their use, so that a product can fetch the start of the next one.
  void lay_out(Arena& arena) {
    signature_ = arena.take<int64_t>(2 + p_.depth);
    layers_ = arena.take<Packed>(p_.depth);
    for (int step = 0; step < 2 * p_.depth; ++step) {
      const bool forward = step < p_.depth;
      const int l = forward ? step : 2 * p_.depth - 1 - step;
      const Layer& layer = p_.layers[l];
      if (layer.weight.signal_stride) continue;
      float* matrix = forward ? arena.matrix(layer.inputs, layer.outputs) : arena.matrix(layer.outputs, layer.inputs);
      if (layers_) (forward ? layers_[l].forward : layers_[l].backward) = matrix;
    }
    if (signature_) sign();
  }

  void sign() {
    static const char build = 0;  // each build has its own
    has_same_layout_ = true;
    const auto note = [&](int index, int64_t value) {
      has_same_layout_ = has_same_layout_ && signature_[index] == value;
      signature_[index] = value;
    };
    note(0, int64_t(reinterpret_cast<uintptr_t>(&build)));
    note(1, p_.depth);
    for (int l = 0; l < p_.depth; ++l) {
      const Layer& layer = p_.layers[l];
      note(2 + l,
           int64_t{layer.inputs} << 32 | layer.outputs << 2 | uses_pairs(p_, l) << 1 | !layer.weight.signal_stride);
    }
  }

  const Problem& p_;
  int64_t* signature_ = nullptr;
  Packed* layers_ = nullptr;
  bool has_same_layout_ = false;
};

}  // namespace
}  // namespace mscn::cpu
