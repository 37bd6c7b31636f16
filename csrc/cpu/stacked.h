// A problem as Python holds it: the tensors of mscn_fast.ops.operands.Operands, with the hidden layers stacked.
#pragma once

#include <array>
#include <vector>

#include "cpu/engine.h"

namespace mscn::cpu {

enum Slot { kCoords, kFirst, kHidden, kOffsets, kHead, kHeadBias, kTop, kLossWeight, kSlots };

struct Stacked {
  int64_t signals, points, inputs, width, depth, channels;
  std::array<Operand, kSlots> slots;  // an absent one has no value
  float* result;

  // False: out of memory.
  bool run(const Engine& engine, Pass pass, float omega0, bool bf16, int threads) const {
    const auto advanced = [](Operand operand, int64_t offset) {
      operand.value += offset;
      if (operand.direction) operand.direction += offset;
      if (operand.gradient) operand.gradient += offset;
      return operand;
    };
    std::vector<Layer> layers{{int(inputs), int(width), true, omega0, slots[kFirst], slots[kOffsets]}};
    for (int64_t l = 1; l < depth; ++l) {
      layers.push_back({int(width), int(width), true, omega0, advanced(slots[kHidden], (l - 1) * width * width),
                        advanced(slots[kOffsets], l * width)});
    }
    if (slots[kHead].value) layers.push_back({int(width), int(channels), false, 1, slots[kHead], slots[kHeadBias]});
    const bool squared_error = slots[pass == Pass::kForward ? kTop : kLossWeight].value;
    return engine.run({pass, squared_error, bf16, threads, signals, points, layers.data(), int(layers.size()),
                       slots[kCoords], slots[kTop], slots[kLossWeight], result});
  }
};

}  // namespace mscn::cpu
