// Shares a problem's tiles among threads and gathers their sums. Compiled once an instruction
// set, with MSCN_BUILD naming the build. Every thread gets a fixed run of tiles, and sums are
// joined in a fixed order, so the same inputs and thread count give the same bits.
#include "cpu/tile.h"

namespace mscn::cpu {
namespace {

// Below this many multiply-adds a thread, waking it costs more than it saves.
constexpr double kWorkPerThread = 2e5;

// A narrow network's tile stays in the first two cache levels. A wide one's weights stream from
// farther away, so its tile is longer, to use each weight more often.
int tile_length(const Problem& p) {
  const int longest = widest(p) <= 128 ? 48 : 96;
  const int64_t even = blocks_of(p.points, blocks_of(p.points, int64_t{longest}));
  return blocks_of(int(even), kBlockRows) * kBlockRows;
}

int thread_count(const Problem& p, int64_t tiles) {
  double work = 0;
  for (int l = 0; l < p.depth; ++l) work += (p.layers[l].inputs + 16.0) * p.layers[l].outputs;
  work *= double(p.signals) * double(p.points) * (1 + 2 * int(p.pass));
  return int(larger(1.0, smaller(smaller(double(p.threads), double(tiles)), work / kWorkPerThread)));
}

void pack_layer(const Problem& p, int l, int64_t signal, const LayerMemory& m) {
  const Layer& layer = p.layers[l];
  const auto pack_both = [&](const float* source, Packed packed) {
    if (!source) return;
    source += signal * layer.weight.signal_stride;
    const bool pairs = uses_pairs(p, l);
    pack(source, layer.inputs, layer.outputs, 1, layer.inputs, layer.scale, pairs, packed.forward);
    if (packed.backward)
      pack(source, layer.outputs, layer.inputs, layer.inputs, 1, layer.scale, pairs, packed.backward);
  };
  pack_both(layer.weight.value, m.weight);
  pack_both(layer.weight.direction, m.direction);
}

void clear_weight_sum(const Layer& layer, Rows sum) {
  if (sum)
    std::memset(sum.data, 0, sizeof(float) * sum.stride * (sums_transposed(layer) ? layer.inputs : layer.outputs));
}

void emit(const float* sum, int64_t step, int count, float scale, bool add, float* target) {
  for (int i = 0; i < count; ++i) target[i] = (add ? target[i] : 0.f) + scale * sum[i * step];
}

void emit_weight_sum(const Layer& layer, Rows sum, bool add, float* target) {
  for (int o = 0; o < layer.outputs; ++o, target += layer.inputs) {
    if (sums_transposed(layer)) {
      emit(sum.data + o, sum.stride, layer.inputs, layer.scale, add, target);
    } else {
      emit(sum[o], 1, layer.inputs, layer.scale, add, target);
    }
  }
}

void begin_signal(const Problem& p, ThreadMemory& memory, int64_t signal) {
  memory.loss_sum = 0;
  for (int l = 0; l < p.depth; ++l) {
    const Layer& layer = p.layers[l];
    const LayerMemory& m = memory.layers[l];
    const auto take = [&](const Operand& operand, const float* source, float scale, float* target) {
      std::memset(target, 0, sizeof(float) * padded(layer.outputs));
      if (source) emit(source + signal * operand.signal_stride, 1, layer.outputs, scale, false, target);
    };
    take(layer.offset, layer.offset.value, 1, m.offset);
    const float* bias = layer.bias.value + signal * layer.bias.signal_stride;
    for (int n = 0; n < layer.outputs; ++n) m.offset[n] = layer.scale * (m.offset[n] + bias[n]);
    if (p.pass == Pass::kCurvature) take(layer.offset, layer.offset.direction, layer.scale, m.offset_direction);
    if (p.pass != Pass::kForward) take(layer.offset, nullptr, 0, m.offset_sum);
    if (layer.gain.value) {
      take(layer.gain, layer.gain.value, 1, m.gain);
      take(layer.gain, layer.gain.direction, 1, m.gain_direction);
      take(layer.gain, nullptr, 0, m.gain_sum);
    }
    if (layer.weight.signal_stride) {
      pack_layer(p, l, signal, m);
      clear_weight_sum(layer, m.weight_sum);
    }
  }
}

// `add`: an earlier thread has already written its part of this signal.
void end_signal(const Problem& p, const ThreadMemory& memory, int64_t signal, bool add) {
  float* loss = p.pass == Pass::kForward ? p.result : p.loss_weight.gradient;
  if (p.squared_error && loss) {
    const float mean = float(memory.loss_sum / (double(p.points) * p.layers[p.depth - 1].outputs));
    emit(&mean, 1, 1, 1, add, loss + signal);
  }
  for (int l = 0; l < p.depth; ++l) {
    const Layer& layer = p.layers[l];
    const LayerMemory& m = memory.layers[l];
    if (layer.offset.gradient) {
      emit(m.offset_sum, 1, layer.outputs, layer.scale, add,
           layer.offset.gradient + signal * layer.offset.signal_stride);
    }
    if (layer.gain.gradient) {
      emit(m.gain_sum, 1, layer.outputs, 1, add, layer.gain.gradient + signal * layer.gain.signal_stride);
    }
    if (layer.weight.gradient && layer.weight.signal_stride) {
      emit_weight_sum(layer, m.weight_sum, add, layer.weight.gradient + signal * layer.weight.signal_stride);
    }
  }
}

// Tiles [begin, end) of one signal.
void run_tiles(const Problem& p, ThreadMemory& memory, int64_t signal, int64_t begin, int64_t end, int tile) {
  begin_signal(p, memory, signal);
  for (int64_t first = begin * tile; first < end * tile; first += tile) {
    const int rows = int(smaller(int64_t{tile}, p.points - first));
    switch (p.pass) {
      case Pass::kForward:
        Tile<Pass::kForward>(p, memory, signal, first, rows).run();
        break;
      case Pass::kGradient:
        Tile<Pass::kGradient>(p, memory, signal, first, rows).run();
        break;
      case Pass::kCurvature:
        Tile<Pass::kCurvature>(p, memory, signal, first, rows).run();
        break;
    }
  }
}

// Tiles [begin, end) of the whole batch. A signal that an earlier thread began comes last, so that
// its sums are still in this thread's memory when the threads have finished.
void run_share(const Problem& p, ThreadMemory memory, ThreadMemory& after, int64_t begin, int64_t end, int tile) {
  const int64_t tiles = blocks_of(p.points, int64_t{tile});
  for (int l = 0; l < p.depth; ++l) clear_weight_sum(p.layers[l], memory.layers[l].weight_sum);
  for (int64_t signal = blocks_of(begin, tiles); signal * tiles < end; ++signal) {
    run_tiles(p, memory, signal, 0, smaller(tiles, end - signal * tiles), tile);
    end_signal(p, memory, signal, false);
  }
  if (begin % tiles) {
    run_tiles(p, memory, begin / tiles, begin % tiles, smaller(tiles, end - begin / tiles * tiles), tile);
  }
  after = memory;
}

ThreadMemory* lay_out(Arena& arena, const Problem& p, int threads, int tile) {
  ThreadMemory* all = arena.take<ThreadMemory>(threads);
  const ThreadMemory owner = take_thread_memory(arena, p, tile, nullptr);
  for (int t = 0; t < threads; ++t) {
    const ThreadMemory memory = t ? take_thread_memory(arena, p, tile, &owner) : owner;
    if (all) all[t] = memory;
  }
  return all;
}

bool run(const Problem& p) {
  const int tile = tile_length(p);
  const int64_t tiles = blocks_of(p.points, int64_t{tile}), total = tiles * p.signals;
  const int threads = thread_count(p, total);
  const auto boundary = [&](int t) { return total * t / threads; };
  Arena measure;
  lay_out(measure, p, threads, tile);
  Arena arena{static_cast<char*>(workspace(measure.used))};
  if (!arena.base) return false;
  ThreadMemory* memory = lay_out(arena, p, threads, tile);

  // OpenMP, because torch's pool is OpenMP's: the same threads do both libraries' work.
#pragma omp parallel num_threads(threads) if (threads > 1)
  {
#pragma omp for schedule(dynamic)
    for (int l = 0; l < p.depth; ++l) {
      if (!p.layers[l].weight.signal_stride) pack_layer(p, l, 0, memory[0].layers[l]);
    }
#pragma omp for schedule(static)
    for (int t = 0; t < threads; ++t) run_share(p, memory[t], memory[t], boundary(t), boundary(t + 1), tile);
#pragma omp for schedule(dynamic) nowait
    for (int l = 0; l < p.depth; ++l) {
      const Layer& layer = p.layers[l];
      if (!layer.weight.gradient || layer.weight.signal_stride) continue;
      for (int t = 0; t < threads; ++t)
        emit_weight_sum(layer, memory[t].layers[l].weight_sum, t > 0, layer.weight.gradient);
    }
  }
  for (int t = 1; t < threads; ++t) {
    if (boundary(t) % tiles) end_signal(p, memory[t], boundary(t) / tiles, true);
  }
  trim_workspace();
  return true;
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

template <bool kPairs>
double spin_as(int64_t rounds) {
  constexpr int kChains = kBlockRows * kPanelVectors;
  volatile float seed = 0.5f;
  const Vector x = splat(seed);
  Vector sums[kChains];
  for (Vector& sum : sums) sum = splat(seed);
  for (int64_t round = 0; round < rounds; ++round) {
#pragma GCC unroll 24
    for (int i = 0; i < kChains; ++i) sums[i] = kPairs ? add_pair_products(sums[i], x, x) : sums[i] * x + x;
  }
#pragma GCC unroll 24
  for (int i = 1; i < kChains; ++i) sums[0] += sums[i];
  for (int i = 0; i < kLanes; ++i) seed = sums[0][i];
  return double(rounds) * kChains * kLanes * (kPairs ? 4 : 2);
}

double spin(int64_t rounds, bool bf16) { return bf16 ? spin_as<kHasBf16>(rounds) : spin_as<false>(rounds); }

}  // namespace

#define MSCN_DEFINE(build) extern const Engine build##_engine = {#build, kHasBf16, run, sincos_of, spin}
#define MSCN_EXPAND(build) MSCN_DEFINE(build)
MSCN_EXPAND(MSCN_BUILD);

}  // namespace mscn::cpu
