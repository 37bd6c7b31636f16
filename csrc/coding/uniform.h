// The paper's quantiser: normalise, clip, and round to evenly spaced levels. No expression here
// can be contracted to a fused multiply-add, so CPU and GPU round alike.
#pragma once

#include <cmath>

#include "coding/integers.h"

namespace mscn::coding {

struct Uniform {
  const float* mean;       // [codes]
  const float* deviation;  // [codes]
  int64_t codes;
  float clip;  // in deviations
  int levels;

  // Ties go to the even level. NaN is taken as the mean.
  MSCN_SHARED uint8_t quantise(float value, int64_t position) const {
    const float z = (value - mean[position]) / deviation[position];
    const float inside = z == z ? clamped(z, -clip, clip) : 0.f;
    return uint8_t(rintf((inside + clip) / (clip + clip) * float(levels - 1)));
  }

  MSCN_SHARED float dequantise(uint8_t symbol, int64_t position) const {
    const float z = float(2 * symbol - (levels - 1)) / float(levels - 1) * clip;
    return fmaf(z, deviation[position], mean[position]);
  }
};

// A fixed distribution: one row for all positions, or one a position.
struct StaticTable {
  const int32_t* rows;  // [count][levels]: frequencies that sum to 2^15, or costs
  int64_t count;
  int levels;

  MSCN_SHARED const int32_t* row(int64_t position) const { return rows + (count > 1 ? position * levels : 0); }
  MSCN_SHARED int32_t at(int64_t position, int symbol) const { return row(position)[least(symbol, levels - 1)]; }
};

}  // namespace mscn::coding
