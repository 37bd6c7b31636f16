// What the context model asks of a Team beyond `each` and `sum`, in terms of those two.
#pragma once

#include "coding/integers.h"

namespace mscn::coding {

template <class Team>
struct PlainProducts {
  // finish(o, sum_i inputs[i] * weight(i, o)) for each output o.
  template <int kInputs, int kOutputs, class Weight, class Finish>
  MSCN_SHARED void layer(const int32_t* inputs, const int16_t*, Weight weight, Finish finish) const {
    Team{}.each(kOutputs, [&](int o) {
      uint32_t total = 0;
      for (int i = 0; i < kInputs; ++i) total += times(inputs[i], weight(i, o));
      finish(o, total);
    });
  }

  // out = matrix [rows][length] * vector, wrapping.
  MSCN_SHARED void products(const int16_t* matrix, const int16_t* vector, int rows, int length, int32_t* out) const {
    Team{}.each(rows, [=](int row) {
      uint32_t total = 0;
      for (int i = 0; i < length; ++i) total += uint32_t(matrix[row * length + i] * vector[i]);
      out[row] = int32_t(total);
    });
  }

  // `amount` has at most 15 bits.
  MSCN_SHARED void add_multiple(int32_t* __restrict__ sums, const uint8_t* __restrict__ weights, int amount,
                                int count) const {
    Team{}.each(count, [=](int k) { sums[k] += amount * weights[k]; });
  }
};

}  // namespace mscn::coding
