// Chooses among the engine's builds at run time. Compiled for the baseline instruction set.
#include <array>
#include <cstdlib>
#include <cstring>
#include <memory>

#include "cpu/engine.h"

namespace mscn::cpu {

extern const Engine portable_engine;
#if defined(__x86_64__)
extern const Engine avx2_engine, avx512_engine, avx512bf16_engine;
#elif defined(__aarch64__)
extern const Engine neon_engine;
#endif

const Engine* const* runnable_engines() {
  static const auto engines = [] {
    std::array<const Engine*, 5> found{};
    size_t count = 0;
#if defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (avx512 && __builtin_cpu_supports("avx512bf16")) found[count++] = &avx512bf16_engine;
    if (avx512) found[count++] = &avx512_engine;
    if (avx2) found[count++] = &avx2_engine;
#elif defined(__aarch64__)
    found[count++] = &neon_engine;
#endif
    found[count] = &portable_engine;
    return found;
  }();
  return engines.data();
}

namespace {

constexpr size_t kLargestLastingBytes = size_t{256} << 20;

struct Free {
  void operator()(void* memory) const { std::free(memory); }
};
struct Block {
  std::unique_ptr<void, Free> memory;
  size_t bytes = 0;
};
thread_local Block blocks[2];

}  // namespace

void* workspace(Area area, size_t bytes) {
  Block& block = blocks[int(area)];
  if (bytes > block.bytes) {
    block = {};
    block.memory.reset(std::aligned_alloc(64, (bytes + 63) / 64 * 64));
    if (!block.memory) return nullptr;
    block.bytes = bytes;
    std::memset(block.memory.get(), 0, 64);
  }
  return block.memory.get();
}

void trim_workspaces() {
  for (Block& block : blocks) {
    if (block.bytes > kLargestLastingBytes) block = {};
  }
}

}  // namespace mscn::cpu
