// The context quantiser, a warp a patch. A patch needs its left, upper and upper-right neighbours,
// so all patches with the same column + 2 * row are independent: one launch runs that wavefront of every item.
#include "cuda/coding.h"
#include "cuda/launch.cuh"

namespace mscn::cuda {
namespace {

using namespace mscn::coding;

// Between loops every lane reads what the others wrote, hence the barriers on both sides.
struct Warp {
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
  template <class Term>
  __device__ uint32_t wrapping_sum(int count, Term term) const {
    uint32_t total = 0;
    for (int i = threadIdx.x; i < count; i += kWarp) total += term(i);
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 800
    return uint32_t(warp_sum(total));
#else
    return __reduce_add_sync(kAllLanes, total);
#endif
  }
  template <int kRows, int kColumns, class Start, class Term, class Finish>
  __device__ void columns(Start start, Term term, Finish finish) const {
    each(kColumns, [&](int o) {
      uint32_t total = start(o);
      for (int i = 0; i < kRows; ++i) total += term(i, o);
      finish(o, total);
    });
  }
};

struct Wavefront {
  int diagonal, first_row, length;
};

// Chooses a patch's symbols, or replays those that are there.
template <bool kSearches>
__global__ void __launch_bounds__(kWarp)
    patch_kernel(ContextTables tables, Grids grids, Search search, Wavefront front, int64_t* totals) {
  MSCN_DYNAMIC_SHARED(int32_t, scratch);
  const int64_t item = blockIdx.x / front.length;
  const int row = front.first_row + int(blockIdx.x % front.length);
  PatchModel<Warp> model({}, tables, grids, item, row, front.diagonal - 2 * row, scratch);
  BitCounter counter{tables};
  if constexpr (kSearches) {
    counter.cost = PatchSearch<PatchModel<Warp>>(model, search, item).run();
  } else {
    code_patch(model, counter);
  }
  if (threadIdx.x == 0) add_to(totals + item, counter.cost);
}

template <bool kSearches>
void sweep(const ContextTables& tables, const Grids& grids, const Search& search, int64_t* totals, uintptr_t stream) {
  clear(totals, grids.items, stream);
  const int shared_bytes = int(sizeof(int32_t)) * scratch_words(tables);
  check(cudaFuncSetAttribute(patch_kernel<kSearches>, cudaFuncAttributeMaxDynamicSharedMemorySize, 64 << 10));
  for (int diagonal = 0; diagonal < grids.columns + 2 * (grids.rows - 1); ++diagonal) {
    const int first_row = diagonal < grids.columns ? 0 : (diagonal - grids.columns) / 2 + 1;
    const Wavefront front{diagonal, first_row, least(grids.rows - 1, diagonal / 2) - first_row + 1};
    launch(patch_kernel<kSearches>, grids.items * front.length, kWarp, shared_bytes, stream, tables, grids, search,
           front, totals);
  }
}

}  // namespace

void Queue::quantise_context(const ContextTables& tables, const Grids& grids, const Search& search,
                             int64_t* totals) const {
  sweep<true>(tables, grids, search, totals, stream_);
}

void Queue::replay_context(const ContextTables& tables, const Grids& grids, int64_t* totals) const {
  sweep<false>(tables, grids, {}, totals, stream_);
}

}  // namespace mscn::cuda
