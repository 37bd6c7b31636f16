// The context quantiser, a warp a patch. A patch needs its left, upper and upper-right neighbours,
// so all patches with the same column + 2 * row are independent: one launch runs that wavefront of every item.
#include "coding/team.h"
#include "cuda/coding.h"
#include "cuda/launch.cuh"

namespace mscn::cuda {
namespace {

using namespace mscn::coding;

// Between loops every lane reads what the others wrote, hence the barriers on both sides.
struct Warp : PlainProducts<Warp> {
  __device__ bool is_first() const { return threadIdx.x == 0; }
  template <class Body>
  __device__ void each(int count, Body body) const {
    __syncwarp();
    for (int i = threadIdx.x; i < count; i += kWarp) body(i);
    __syncwarp();
  }
  template <class Term>
  __device__ int64_t sum(int count, Term term) const {
    int64_t total = 0;
    for (int i = threadIdx.x; i < count; i += kWarp) total += term(i);
    return warp_sum(total);
  }
  // A lane takes a row, so neighbouring lanes read far apart: each load should at least be wide.
  __device__ void products(const int16_t* matrix, const int16_t* vector, int rows, int length, int32_t* out) const {
    struct alignas(16) Eight {
      int16_t of[8];
    };
    if (length % 8 || reinterpret_cast<uintptr_t>(matrix) % sizeof(Eight))
      return PlainProducts::products(matrix, vector, rows, length, out);
    each(rows, [=](int row) {
      uint32_t total = 0;
      for (int i = 0; i < length; i += 8) {
        const Eight weights = *reinterpret_cast<const Eight*>(matrix + row * length + i);
        for (int j = 0; j < 8; ++j) total += uint32_t(weights.of[j] * vector[i + j]);
      }
      out[row] = int32_t(total);
    });
  }
};

struct Wavefront {
  int diagonal, first_row, length;
};

// Chooses a patch's symbols, or replays those that are there.
template <bool kSearches>
__global__ void __launch_bounds__(kWarp)
    patch_kernel(ContextTables tables, Grids grids, Search search, Records records, Wavefront front, int64_t* totals) {
  MSCN_DYNAMIC_SHARED(int32_t, scratch);
  const int64_t item = blockIdx.x / front.length;
  const int row = front.first_row + int(blockIdx.x % front.length);
  PatchModel<Warp> model({}, tables, grids, item, row, front.diagonal - 2 * row, {scratch});
  int64_t cost;
  if constexpr (kSearches) {
    cost = PatchSearch<PatchModel<Warp>>(model, search, records, item).run();
  } else {
    cost = replay_patch(model, records);
  }
  if (threadIdx.x == 0) add_to(totals + item, cost);
}

// A warp a lane. A lane's rows follow one another, and each begins two steps after the row above it.
MSCN_SHARED int steps_a_round(int lanes, int columns) { return columns < 2 * lanes ? 2 * lanes : columns; }

__global__ void __launch_bounds__(kWarp)
    read_kernel(ContextTables tables, Grids grids, Reading reading, int first_step, int end_step) {
  MSCN_DYNAMIC_SHARED(int32_t, scratch);
  const int64_t item = blockIdx.x / reading.most_lanes;
  const int lane = int(blockIdx.x % reading.most_lanes), lanes = reading.lanes_of(item),
            round = steps_a_round(lanes, grids.columns);
  for (int step = first_step - 2 * lane; step < end_step - 2 * lane && lane < lanes; ++step) {
    const int row = step / round * lanes + lane, column = step % round;
    if (step < 0 || row >= grids.rows || column >= grids.columns) continue;
    PatchModel<Warp> model({}, tables, grids, item, row, column, {scratch});
    read_patch(model, grids, reading, item, row, column);
  }
}

// A thread a lane: nothing in a rANS stream can be shared.
__global__ void __launch_bounds__(kWarp) write_kernel(ContextTables tables, Records records, Writing writing) {
  const int64_t job = int64_t(blockIdx.x) * kWarp + threadIdx.x;
  if (job < writing.items * writing.most_lanes) write_lane(tables, records, writing, job);
}

template <bool kSearches>
void sweep(const ContextTables& tables, const Grids& grids, const Search& search, const Records& records,
           int64_t* totals, uintptr_t stream) {
  clear(totals, grids.items, stream);
  const int shared_bytes = int(sizeof(int32_t)) * scratch_words(tables);
  check(cudaFuncSetAttribute(patch_kernel<kSearches>, cudaFuncAttributeMaxDynamicSharedMemorySize, 64 << 10));
  for (int diagonal = 0; diagonal < grids.columns + 2 * (grids.rows - 1); ++diagonal) {
    const int first_row = diagonal < grids.columns ? 0 : (diagonal - grids.columns) / 2 + 1;
    const Wavefront front{diagonal, first_row, least(grids.rows - 1, diagonal / 2) - first_row + 1};
    launch(patch_kernel<kSearches>, grids.items * front.length, kWarp, shared_bytes, stream, tables, grids, search,
           records, front, totals);
  }
}

}  // namespace

void Queue::quantise_context(const ContextTables& tables, const Grids& grids, const Search& search,
                             const Records& records, int64_t* totals) const {
  sweep<true>(tables, grids, search, records, totals, stream_);
}

void Queue::replay_context(const ContextTables& tables, const Grids& grids, const Records& records,
                           int64_t* totals) const {
  sweep<false>(tables, grids, {}, records, totals, stream_);
}

void Queue::write_context(const ContextTables& tables, const Records& records, const Writing& writing) const {
  launch(write_kernel, (writing.items * writing.most_lanes + kWarp - 1) / kWarp, kWarp, 0, stream_, tables, records,
         writing);
}

void Queue::read_context(const ContextTables& tables, const Grids& grids, const Reading& reading) const {
  const int shared_bytes = int(sizeof(int32_t)) * scratch_words(tables), last_row = grids.rows - 1;
  check(cudaFuncSetAttribute(read_kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, 64 << 10));
  int steps = 0;
  for (int lanes = reading.fewest_lanes; lanes <= reading.most_lanes; ++lanes) {
    steps = std::max(steps,
                     last_row / lanes * steps_a_round(lanes, grids.columns) + 2 * (last_row % lanes) + grids.columns);
  }
  // Lanes need a launch between their steps, to see one another's patches. A single one does not.
  const int at_once = reading.most_lanes == 1 ? steps : 1;
  for (int step = 0; step < steps; step += at_once) {
    launch(read_kernel, grids.items * reading.most_lanes, kWarp, shared_bytes, stream_, tables, grids, reading, step,
           step + at_once);
  }
}

}  // namespace mscn::cuda
