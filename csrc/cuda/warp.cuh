// A warp as the Team of one patch; see coding/team.h.
#pragma once

#include "coding/team.h"
#include "cuda/tensor_cores.cuh"

namespace mscn::cuda {

// Between loops every lane reads what the others wrote, hence the barriers on both sides.
struct Warp : coding::TeamDefaults<Warp> {
  __device__ static int lane() { return threadIdx.x % kWarp; }
  __device__ static bool is_first() { return lane() == 0; }

  template <class Body>
  __device__ void each(int count, Body body) const {
    __syncwarp();
#pragma unroll 1  // there are many such loops, and a walk should stay in the instruction cache
    for (int first = 0; first < count; first += kWarp) {
      if (first + lane() < count) body(first + lane());
    }
    __syncwarp();
  }

  template <class Term>
  __device__ auto sum(int count, Term term) const {
    decltype(term(0)) total = 0;
#pragma unroll 2
    for (int i = lane(); i < count; i += kWarp) total += term(i);
    return warp_sum(total);
  }

  __device__ int list(const int16_t* amounts, int count, int32_t* sources) const {
    int length = 0;
    for (int first = 0; first < count; first += kWarp) {
      const int k = first + lane(), amount = k < count ? amounts[k] : 0;
      const unsigned kept = __ballot_sync(kAllLanes, amount != 0);
      if (amount) sources[length + __popc(kept & ((1u << lane()) - 1))] = k << 16 | amount;
      length += __popc(kept);
    }
    __syncwarp();
    return length;
  }

  template <class Finish>
  __device__ void multiply(const coding::Product& product, Finish finish) const {
    __syncwarp();
    for (int first = 0; first < product.matrix.outputs; first += coding::kPanel) multiply_panel(product, first, finish);
    __syncwarp();
  }

  template <int kOutputs, class Finish>
  __device__ void layer(coding::Product product, Finish finish) const {
    product.rows = coding::kMostRows;  // they cost nothing, and then no lane need ask whether it has one
#pragma unroll
    for (int first = 0; first < kOutputs; first += coding::kPanel) multiply_panel(product, first, finish);
    __syncwarp();
  }
  __device__ static int rows_for(int) { return coding::kMostRows; }

  // A lane takes two neighbouring weights with one load, and has several loads under way.
  __device__ void weighted_rows(int32_t* sums, const uint8_t* weights, int stride, const int32_t* sources, int count,
                                bool ones, int width) const {
    if (width < coding::kSpan || (reinterpret_cast<uintptr_t>(weights) | stride) % 2)
      return TeamDefaults::weighted_rows(sums, weights, stride, sources, count, ones, width);
    each(kWarp, [=](int own) {
      int32_t even = 0, odd = 0;
#pragma unroll 8
      for (int i = 0; i < count; ++i) {
        const int amount = ones ? 1 : coding::amount_of(sources[i]);
        const int two = reinterpret_cast<const uint16_t*>(weights + coding::position_of(sources[i]) * stride)[own];
        even += amount * (two & 255), odd += amount * (two >> 8);
      }
      sums[2 * own] = even, sums[2 * own + 1] = odd;
    });
  }
};

}  // namespace mscn::cuda
