// The paper's quantiser and its statistics. All of it is bound by memory, so neighbouring threads read neighbouring
// values.
#include "cuda/coding.h"
#include "cuda/launch.cuh"

namespace mscn::cuda {
namespace {

using coding::least;
using coding::StaticTable;
using coding::Uniform;

constexpr int kThreads = 256, kWarps = kThreads / kWarp;
constexpr int64_t kMostBlocks = 2048;  // beyond this, threads loop
constexpr int kValuesAThread = 8;

int64_t blocks_for(int64_t count, int64_t each) { return (count + each - 1) / each; }
int64_t strided_blocks(int64_t count) { return least(kMostBlocks, blocks_for(count, kThreads * kValuesAThread)); }

// visit(index, index % codes) over the grid, without a 64-bit division for each value.
template <class Visit>
__device__ void for_each_value(int64_t count, int64_t codes, Visit visit) {
  const int64_t first = int64_t{blockIdx.x} * kThreads + threadIdx.x, stride = int64_t{gridDim.x} * kThreads;
  const int64_t advance = stride % codes;
  for (int64_t index = first, position = first % codes; index < count; index += stride) {
    visit(index, position);
    position += advance - (position + advance >= codes ? codes : 0);
  }
}

__global__ void quantise_kernel(Uniform uniform, const float* values, int64_t count, uint8_t* symbols) {
  for_each_value(count, uniform.codes, [&](int64_t i, int64_t k) { symbols[i] = uniform.quantise(values[i], k); });
}

__global__ void dequantise_kernel(Uniform uniform, const uint8_t* symbols, int64_t count, float* values) {
  for_each_value(count, uniform.codes, [&](int64_t i, int64_t k) { values[i] = uniform.dequantise(symbols[i], k); });
}

// A block owns 32 columns and its warps share the rows. Their sums join in a fixed order, so runs repeat exactly.
__global__ void moments_kernel(const float* values, int64_t items, int64_t codes, double* moments) {
  __shared__ double parts[2][kWarps][kWarp];
  const int lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp;
  const int64_t column = int64_t{blockIdx.x} * kWarp + lane;
  double sum = 0, squares = 0;
  for (int64_t item = warp; column < codes && item < items; item += kWarps) {
    const double value = values[item * codes + column];
    sum += value;
    squares += value * value;
  }
  parts[0][warp][lane] = sum;
  parts[1][warp][lane] = squares;
  __syncthreads();
  if (warp < 2 && column < codes) {
    double total = 0;
    for (int other = 0; other < kWarps; ++other) total += parts[warp][other][lane];
    moments[warp * codes + column] = total;
  }
}

// Symbols crowd into a few levels, so each warp counts in its own copy.
__global__ void histogram_kernel(const uint8_t* symbols, int64_t count, int64_t* counts) {
  static_assert(kThreads == 256, "one thread a level");
  __shared__ unsigned own[kWarps][256];
  for (int warp = 0; warp < kWarps; ++warp) own[warp][threadIdx.x] = 0;
  __syncthreads();
  for_each_value(count, 1, [&](int64_t i, int64_t) { atomicAdd(&own[threadIdx.x / kWarp][symbols[i]], 1u); });
  __syncthreads();
  int64_t total = 0;
  for (int warp = 0; warp < kWarps; ++warp) total += own[warp][threadIdx.x];
  if (total) add_to(counts + threadIdx.x, total);
}

// A warp an item.
__global__ void estimate_kernel(StaticTable costs, const uint8_t* symbols, int64_t items, int64_t codes,
                                int64_t* totals) {
  const int64_t item = int64_t{blockIdx.x} * kWarps + threadIdx.x / kWarp;
  if (item >= items) return;
  int64_t total = 0;
  for (int64_t k = threadIdx.x % kWarp; k < codes; k += kWarp) total += costs.at(k, symbols[item * codes + k]);
  total = warp_sum(total);
  if (threadIdx.x % kWarp == 0) totals[item] = total;
}

}  // namespace

void Queue::quantise_uniform(const Uniform& uniform, const float* values, int64_t items, uint8_t* symbols) const {
  const int64_t count = items * uniform.codes;
  launch(quantise_kernel, strided_blocks(count), kThreads, 0, stream_, uniform, values, count, symbols);
}

void Queue::dequantise_uniform(const Uniform& uniform, const uint8_t* symbols, int64_t items, float* values) const {
  const int64_t count = items * uniform.codes;
  launch(dequantise_kernel, strided_blocks(count), kThreads, 0, stream_, uniform, symbols, count, values);
}

void Queue::sum_moments(const float* values, int64_t items, int64_t codes, double* moments) const {
  launch(moments_kernel, blocks_for(codes, kWarp), kThreads, 0, stream_, values, items, codes, moments);
}

void Queue::histogram(const uint8_t* symbols, int64_t count, int64_t* counts) const {
  clear(counts, 256, stream_);
  launch(histogram_kernel, strided_blocks(count), kThreads, 0, stream_, symbols, count, counts);
}

void Queue::estimate_static(const StaticTable& costs, const uint8_t* symbols, int64_t items, int64_t codes,
                            int64_t* totals) const {
  launch(estimate_kernel, blocks_for(items, kWarps), kThreads, 0, stream_, costs, symbols, items, codes, totals);
}

}  // namespace mscn::cuda
