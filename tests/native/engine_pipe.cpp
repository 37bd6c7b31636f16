// Runs one pass of the engine on arrays from standard input, for builds that Python cannot load:
// another architecture's, or one with sanitizers. Each array is its length as an int64, then floats.
#include <cstdio>
#include <cstdlib>

#include "cpu/stacked.h"

namespace mscn::cpu {
extern const Engine tested_engine;

// Exactly as much as was asked for, so that the address sanitizer sees an overrun.
static void* memory;
void* workspace(size_t bytes) { return posix_memalign(&memory, 64, bytes) ? nullptr : memory; }
void trim_workspace() { std::free(memory); }
}  // namespace mscn::cpu

using namespace mscn::cpu;

int main() {
  const auto read = [](void* target, size_t size, size_t count) {
    if (std::fread(target, size, count, stdin) != count) std::exit(2);
  };
  struct {
    int64_t order, bf16, threads, signals, points, inputs, width, depth, channels, strides[kSlots];
    double omega0;
  } head;
  read(&head, sizeof head, 1);
  std::vector<float> arrays[3 * kSlots + 1];  // values, directions, gradients, the result
  for (auto& array : arrays) {
    int64_t length;
    read(&length, sizeof length, 1);
    array.resize(length);
    if (length) read(array.data(), sizeof(float), length);
  }
  const auto at = [&](int index) { return arrays[index].empty() ? nullptr : arrays[index].data(); };
  Stacked problem{head.signals, head.points, head.inputs, head.width, head.depth, head.channels, {}, at(3 * kSlots)};
  for (int slot = 0; slot < kSlots; ++slot)
    problem.slots[slot] = {at(slot), at(kSlots + slot), at(2 * kSlots + slot), head.strides[slot]};
  if (!problem.run(tested_engine, Pass(head.order), float(head.omega0), head.bf16, int(head.threads))) return 3;
  for (int index = 2 * kSlots; index <= 3 * kSlots; ++index) {
    if (at(index)) std::fwrite(at(index), sizeof(float), arrays[index].size(), stdout);
  }
}
