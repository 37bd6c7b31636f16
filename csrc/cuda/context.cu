// The context quantiser. A patch needs its left, upper and upper-right neighbours, so a grid's rows go through in
// lanes, each two steps behind the one before. A step is three launches over every lane of every item: `prepare`, in
// which a block's patches are the rows of its products; the walk, a warp a patch; and `conclude`, like the first.
// No block ever waits for another.
#include "cuda/coding.h"
#include "cuda/warp.cuh"

namespace mscn::cuda {
namespace {

using namespace mscn::coding;

constexpr int kCrew = kMostRows * kWarp;  // threads
constexpr int kWalksAtOnce = 20;          // on a multiprocessor, as far as registers go

// Where nothing is read, as many as can be busy.
int lanes_for(const Grids& grids, int most_read) {
  return most_read ? most_read : clamped(grids.rows, 1, (grids.columns + 1) / 2 + !grids.columns);
}

MSCN_SHARED int steps_a_round(int lanes, int columns) { return columns < 2 * lanes ? 2 * lanes : columns; }

// A seat is one lane of one item, and has a desk.
struct Step {
  Grids grids;
  Reading reading;  // of no lanes where nothing is read
  int lanes, number;
  char* desks;

  MSCN_SHARED int64_t seats() const { return grids.items * lanes; }

  // Whether the seat has a patch in this step.
  __device__ bool find(const ContextTables& t, int64_t seat, Patch& patch) const {
    if (seat >= seats()) return false;
    const int lane = int(seat / grids.items), own_step = number - 2 * lane;
    const int64_t item = seat - lane * grids.items;
    const int own_lanes = reading.lanes ? reading.lanes_of(item) : lanes,
              round = steps_a_round(own_lanes, grids.columns);
    const int row = own_step / round * own_lanes + lane, column = own_step % round;
    patch = Patch::of(grids, item, row, column, desks + seat * t.desk.bytes);
    return own_step >= 0 && lane < own_lanes && row < grids.rows && column < grids.columns;
  }
};

// The Crew of coding/groups.h: a warp for each patch, and all of them for a product's panels.
struct Block {
  static constexpr int rows = kMostRows;
  Warp team;
  char* desks;
  Patch patch;
  bool has_patch;

  __device__ Block(const ContextTables& t, const Step& step) {
    const int64_t first = int64_t{blockIdx.x} * rows;
    desks = step.desks + first * t.desk.bytes;
    has_patch = step.find(t, first + threadIdx.x / kWarp, patch);
  }

  template <class Body>
  __device__ void each(Body body) const {
    if (has_patch) body(patch);
    __syncthreads();
  }
  template <class Holds>
  __device__ bool any(Holds holds) const {
    return __syncthreads_or(has_patch && holds(patch));
  }
  __device__ bool is_idle() const { return !__syncthreads_or(has_patch); }

  template <class Finish>
  __device__ void multiply(const Product& product, Finish finish) const {
    for (int first = threadIdx.x / kWarp * kPanel; first < product.matrix.outputs; first += rows * kPanel)
      multiply_panel(product, first, finish);
    __syncthreads();
  }
};

__global__ void __launch_bounds__(kCrew, 3)
    prepare_kernel(const __grid_constant__ ContextTables tables, const __grid_constant__ Step step, Search search) {
  const Block block(tables, step);
  if (!block.is_idle()) prepare(block, tables, step.grids, search);
}

__global__ void __launch_bounds__(kCrew, 3)
    conclude_kernel(const __grid_constant__ ContextTables tables, const __grid_constant__ Step step) {
  const Block block(tables, step);
  if (!block.is_idle()) conclude(block, tables, step.grids);
}

enum class Job { kSearch, kReplay, kRead };

template <Job kJob>
__global__ void __launch_bounds__(kWarp, MSCN_MOST_BLOCKS(kWalksAtOnce))
    walk_kernel(const __grid_constant__ ContextTables tables, const __grid_constant__ Step step, Search search,
                Records records, int64_t* totals) {
  MSCN_DYNAMIC_SHARED(int4, pad);
  Patch patch;
  if (!step.find(tables, blockIdx.x, patch)) return;
  PatchModel<Warp> model({}, tables, step.grids, patch, reinterpret_cast<char*>(pad));
  if constexpr (kJob == Job::kRead) {
    read_patch(model, step.grids, step.reading);
  } else {
    int64_t cost;
    if constexpr (kJob == Job::kSearch) {
      cost = search_patch(model, search, records);
    } else {
      cost = replay_patch(model, records);
    }
    if (threadIdx.x == 0) add_to(totals + patch.item, cost);
  }
}

// A thread a lane: nothing in a rANS stream can be shared.
__global__ void __launch_bounds__(kWarp)
    write_kernel(const __grid_constant__ ContextTables tables, Records records, Writing writing) {
  const int64_t job = int64_t(blockIdx.x) * kWarp + threadIdx.x;
  if (job < writing.items * writing.most_lanes) write_lane(tables, records, writing, job);
}

template <Job kJob>
void sweep(const ContextTables& tables, const Grids& grids, const Search& search, const Records& records,
           const Reading& reading, int64_t* totals, char* desks, uintptr_t stream) {
  if (totals) clear(totals, grids.items, stream);
  Step step{grids, reading, lanes_for(grids, reading.most_lanes), 0, desks};
  const int last_row = grids.rows - 1;
  int steps = 0;
  for (int lanes = reading.lanes ? reading.fewest_lanes : step.lanes; lanes <= step.lanes && grids.rows; ++lanes) {
    steps = std::max(steps,
                     last_row / lanes * steps_a_round(lanes, grids.columns) + 2 * (last_row % lanes) + grids.columns);
  }
  const int64_t blocks = (step.seats() + kMostRows - 1) / kMostRows;
  for (; step.number < steps; ++step.number) {
    launch(prepare_kernel, blocks, kCrew, 0, stream, tables, step, search);
    launch(walk_kernel<kJob>, step.seats(), kWarp, pad_bytes(tables, kJob == Job::kSearch), stream, tables, step,
           search, records, totals);
    if (tables.has_colour()) launch(conclude_kernel, blocks, kCrew, 0, stream, tables, step);
  }
}

}  // namespace

int64_t desk_bytes(const ContextTables& tables, const Grids& grids, int most_read) {
  return (grids.items * lanes_for(grids, most_read) + kMostRows - 1) / kMostRows * kMostRows * tables.desk.bytes;
}

void Queue::quantise_context(const ContextTables& tables, const Grids& grids, const Search& search,
                             const Records& records, int64_t* totals, char* desks) const {
  sweep<Job::kSearch>(tables, grids, search, records, {}, totals, desks, stream_);
}

void Queue::replay_context(const ContextTables& tables, const Grids& grids, const Records& records, int64_t* totals,
                           char* desks) const {
  sweep<Job::kReplay>(tables, grids, {}, records, {}, totals, desks, stream_);
}

void Queue::read_context(const ContextTables& tables, const Grids& grids, const Reading& reading, char* desks) const {
  sweep<Job::kRead>(tables, grids, {}, {}, reading, nullptr, desks, stream_);
}

void Queue::write_context(const ContextTables& tables, const Records& records, const Writing& writing) const {
  launch(write_kernel, (writing.items * writing.most_lanes + kWarp - 1) / kWarp, kWarp, 0, stream_, tables, records,
         writing);
}

}  // namespace mscn::cuda
