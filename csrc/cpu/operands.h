// A problem as Python holds it: the slots of mscn_fast.core.operands.Operands.
#pragma once

#include <vector>

#include "cpu/engine.h"

namespace mscn::cpu {

// The hidden layers' weights start at kWeights, and their biases follow.
enum Slot { kCoords, kShifts, kScales, kHead, kHeadBias, kTargets, kCotangent, kWeights };

struct Operands {
  int64_t signals, points;
  std::vector<int64_t> sizes;  // the inputs, and then each layer's outputs
  std::vector<Operand> slots;  // an absent one has no value
  float* result;
  Kept angles = {}, adjoints = {}, tangents = {};
  bool pools_shifts = false, is_jet = false;
  std::vector<Activation> activations = {};  // of each hidden layer; none for sines

  int64_t output_width() const { return sizes.back() * (is_jet ? 1 + sizes[0] + sizes[0] * sizes[0] : 1); }

  // Returns use(problem). The problem lasts only that long.
  template <class Use>
  auto as_problem(Pass pass, float omega0, bool bf16, int threads, Use use) const {
    const int depth = (int(slots.size()) - kWeights) / 2;
    std::vector<Layer> layers;
    const auto advanced = [](Operand operand, int64_t units) {
      if (operand.value) operand.value += units;
      if (operand.direction) operand.direction += units;
      if (operand.gradient) operand.gradient += units;
      return operand;
    };
    for (int64_t l = 0, units = 0; l < depth; units += sizes[++l]) {
      layers.push_back({int(sizes[l]), int(sizes[l + 1]), true, omega0, slots[kWeights + l],
                        slots[kWeights + depth + l], advanced(slots[kShifts], units), advanced(slots[kScales], units),
                        activations.empty() ? Activation{} : activations[l]});
    }
    if (slots[kHead].value) {
      const Operand& bias = slots[kHeadBias];
      const Operand offset{nullptr, bias.direction, bias.gradient, sizes.back()};
      layers.push_back({int(sizes[depth]), int(sizes.back()), false, 1, slots[kHead], bias, offset, {}});
    }
    const bool squared_error = slots[kTargets].value;
    return use(Problem{pass, squared_error, bf16, threads, signals, points, layers.data(), int(layers.size()),
                       slots[kCoords], slots[squared_error ? kTargets : kCotangent],
                       squared_error ? slots[kCotangent] : Operand{}, result, angles, adjoints, tangents, pools_shifts,
                       is_jet});
  }
};

}  // namespace mscn::cpu
