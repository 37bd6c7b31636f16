// Shares a problem's tiles among threads and gathers their sums. Compiled once an instruction
// set, with MSCN_BUILD naming the build. Every thread gets a fixed run of tiles, and sums are
// joined in a fixed order, so the same inputs and thread count give the same bits.
#include "cpu/filter.h"
#include "cpu/jacobian.h"
#include "cpu/jet_tile.h"
#include "cpu/shared_start.h"

namespace mscn::cpu {
namespace {

// Below this many multiply-adds a thread, waking it costs more than it saves.
constexpr double kWorkPerThread = 2e5;

// The same for every pass, so that they all add up a loss in the same order.
int thread_count(const Problem& p, int64_t tiles) {
  double work = 0;
  for (int l = 0; l < p.depth; ++l) work += (p.layers[l].inputs + 16.0) * p.layers[l].outputs;
  work *= double(p.signals) * double(p.points);
  return int(larger(1.0, smaller(smaller(double(p.threads), double(tiles)), work / kWorkPerThread)));
}

KeptSizes kept_sizes(const Problem& p) {
  const int64_t tiles = Tiling(p).count * p.signals;
  return {tiles * kept_floats_a_tile(p, keeps_angle), tiles * kept_floats_a_tile(p, keeps_adjoint)};
}

// One pass, from its workspace to its last sum.
class Job {
 public:
  explicit Job(const Problem& p)
      : p_(p),
        tiling_(p),
        starts_shared_(starts_shared(p)),
        tiles_(tiling_.count * (starts_shared_ ? 1 : p.signals)),
        threads_(thread_count(p, tiles_)),
        angles_(p.angles, kept_floats_a_tile(p, keeps_angle), tiles_),
        adjoints_(p.adjoints, kept_floats_a_tile(p, keeps_adjoint), tiles_),
        tangents_(p.tangents, kept_floats_a_tile(p, keeps_angle) * (p.is_jet ? p.layers[0].inputs : 1), tiles_),
        weights_(p) {}

  Outcome run() {
    if (!take_memory()) return Outcome::kOutOfMemory;
    // OpenMP, because torch's pool is OpenMP's: the same threads do both libraries' work.
#pragma omp parallel num_threads(threads_) if (threads_ > 1)
    {
#pragma omp for schedule(dynamic)
      for (int l = 0; l < p_.depth; ++l) pack_layer(l);
      if (memory_[0].table.sines) {
#pragma omp for schedule(static)
        for (int t = 0; t < threads_; ++t) tabulate_share(t);
      }
#pragma omp for schedule(static)
      for (int t = 0; t < threads_; ++t) run_share(t);
#pragma omp for schedule(dynamic) nowait
      for (int l = 0; l < p_.depth; ++l) join_weight_sums(l);
      if (starts_shared_) {
#pragma omp for schedule(static) nowait
        for (int64_t signal = 0; signal < p_.signals; ++signal) end_shared_signal(p_, memory_, threads_, signal);
      }
    }
    if (starts_shared_) return Outcome::kDoneForAllAtOnce;
    for (int t = 1; t < threads_; ++t) {
      if (boundary(t) % tiling_.count) end_signal(p_, memory_[t], boundary(t) / tiling_.count, true);
    }
    return Outcome::kDone;
  }

 private:
  int64_t boundary(int thread) const { return tiles_ * thread / threads_; }

  void lay_out(Arena& arena) {
    const int rows = p_.is_jet ? JetSizes(p_).stacked_rows() : tiling_.longest();
    const Layout layout{p_, weights_.layers(), rows, starts_shared_};
    memory_ = arena.take<ThreadMemory>(threads_);
    const ThreadMemory owner = take_thread_memory(arena, layout, nullptr);
    for (int t = 0; t < threads_; ++t) {
      const ThreadMemory memory = t ? take_thread_memory(arena, layout, &owner) : owner;
      if (memory_) memory_[t] = memory;
    }
  }

  bool take_memory() {
    if (!weights_.layers()) return false;
    Arena measure;
    lay_out(measure);
    Arena arena{static_cast<char*>(workspace(Area::kScratch, measure.used))};
    arena.base ? lay_out(arena) : weights_.forget();
    return arena.base;
  }

  // What all threads read.
  void pack_layer(int l) const {
    const Operand& weight = p_.layers[l].weight;
    const LayerMemory& m = memory_[0].layers[l];
    weights_.update(l);
    if (weight.direction && !weight.signal_stride) pack_matrix(p_, l, weight.direction, m.direction);
    if (starts_shared_) pack_directions(p_, l, m);
  }

  void tabulate_share(int thread) const {
    const ThreadMemory& memory = memory_[thread];
    const Layer& layer = p_.layers[0];
    for (int64_t tile = thread; tile < tiling_.count; tile += threads_) {
      const int64_t first = tiling_.first(tile);
      const int rows = tiling_.rows(tile), stride = memory.table.sines.stride;
      const Rows sines = {memory.table.sines[first], stride}, cosines = {memory.table.cosines[first], stride};
      read_rows(p_.coords.value + first * layer.inputs, rows, layer.inputs, memory.coords);
      apply_weights(memory.coords, rows, layer.inputs, memory.layers[0].weight.forward, layer.outputs,
                    uses_pairs(p_, 0), {}, sines, memory.spare);
      tabulate(sines, rows, layer.outputs, sines, cosines);
    }
  }

  template <Pass kPass>
  void run_tile(ThreadMemory& memory, int64_t signal, int64_t tile) const {
    const int64_t number = signal * tiling_.count + tile;
    Tile<kPass>(p_, memory, signal, tiling_.first(tile), tiling_.rows(tile), angles_.of(number), adjoints_.of(number),
                tangents_.of(number))
        .run();
  }

  // Tiles [begin, end) of one signal.
  void run_tiles(ThreadMemory& memory, int64_t signal, int64_t begin, int64_t end) const {
    begin_signal(p_, memory, signal);
    for (int64_t tile = begin; tile < end; ++tile) {
      if (p_.is_jet) {
        const int64_t number = signal * tiling_.count + tile;
        JetTile(p_, memory, signal)
            .run(tiling_.first(tile), tiling_.rows(tile), angles_.of(number), tangents_.of(number));
        continue;
      }
      if (p_.pass == Pass::kForward) run_tile<Pass::kForward>(memory, signal, tile);
      if (p_.pass == Pass::kGradient) run_tile<Pass::kGradient>(memory, signal, tile);
      if (p_.pass == Pass::kCurvature) run_tile<Pass::kCurvature>(memory, signal, tile);
    }
  }

  // A signal that an earlier thread began comes last, so that its sums are still in this thread's
  // memory when the threads have finished.
  void run_share(int thread) const {
    bool saturates = false;
    for (int l = 0; l < p_.depth; ++l) saturates |= p_.layers[l].is_hidden && !is_sine(p_.layers[l]);
    const WithoutSubnormals flushing(saturates);
    ThreadMemory memory = memory_[thread];
    const int64_t begin = boundary(thread), end = boundary(thread + 1), each = tiling_.count;
    for (int l = 0; l < p_.depth; ++l) clear_weight_sum(p_.layers[l], memory.layers[l].weight_sum);
    if (starts_shared_) return run_shared_tiles(p_, memory, tiling_, begin, end);
    for (int64_t signal = blocks_of(begin, each); signal * each < end; ++signal) {
      run_tiles(memory, signal, 0, smaller(each, end - signal * each));
      end_signal(p_, memory, signal, false);
    }
    if (begin % each) run_tiles(memory, begin / each, begin % each, smaller(each, end - begin / each * each));
    memory_[thread].loss_sum = memory.loss_sum;
  }

  void join_weight_sums(int l) const {
    const Layer& layer = p_.layers[l];
    if (!layer.weight.gradient || layer.weight.signal_stride) return;
    for (int t = 0; t < threads_; ++t)
      emit_weight_sum(layer, memory_[t].layers[l].weight_sum, t > 0, layer.weight.gradient);
  }

  const Problem& p_;
  const Tiling tiling_;
  const bool starts_shared_;
  const int64_t tiles_;
  const int threads_;
  const KeptPlaces angles_, adjoints_, tangents_;
  const SharedWeights weights_;
  ThreadMemory* memory_ = nullptr;
};

Outcome run(const Problem& p) {
  const Outcome outcome = Job(p).run();
  trim_workspaces();
  return outcome;
}

void sincos_of(const float* angles, int64_t count, bool coarse, float* sines, float* cosines) {
  for (int64_t i = 0; i < count; i += kLanes) {
    const size_t bytes = sizeof(float) * smaller(int64_t{kLanes}, count - i);
    float angle[kLanes] = {};
    std::memcpy(angle, angles + i, bytes);
    const auto keep = [&](int, Vector sine, Vector cosine) {
      std::memcpy(sines + i, &sine, bytes);
      std::memcpy(cosines + i, &cosine, bytes);
    };
    coarse ? sincos<true, 1>(angle, keep) : sincos<false, 1>(angle, keep);
  }
}

}  // namespace

#define MSCN_DEFINE(build) \
  extern const Engine build##_engine = {#build, kHasBf16, run, kept_sizes, sincos_of, run_filter, run_jacobian}
#define MSCN_EXPAND(build) MSCN_DEFINE(build)
MSCN_EXPAND(MSCN_BUILD);

}  // namespace mscn::cpu
