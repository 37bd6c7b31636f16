// Runs one pass of the engine, or the one that an argument names, on arrays from standard input, for builds that Python
// cannot load: another architecture's, or one with sanitizers. Each array is its length as an int64, then its numbers.
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "cpu/operands.h"

namespace mscn::cpu {
extern const Engine tested_engine;

// Exactly as much as was asked for, so that the address sanitizer sees an overrun.
static void* memory[2];
void* workspace(Area area, size_t bytes) {
  if (posix_memalign(&memory[int(area)], 64, bytes)) return nullptr;
  return std::memset(memory[int(area)], 0, 64);
}
void trim_workspaces() {
  for (void* block : memory) std::free(block);
}
}  // namespace mscn::cpu

using namespace mscn::cpu;

template <class T>
static std::vector<T> read_array() {
  int64_t length;
  if (std::fread(&length, sizeof length, 1, stdin) != 1) std::exit(2);
  std::vector<T> array(length);
  if (length && std::fread(array.data(), sizeof(T), length, stdin) != array.size()) std::exit(2);
  return array;
}

static int run_filter(bool gives_levels) {
  enum { kItems, kHeight, kWidth, kChannels, kPatch, kFeatures, kBlocks };
  const auto sizes = read_array<int64_t>();
  const auto size = [&](int which) { return int(sizes[which]); };
  const int layers = 6 + 2 * size(kBlocks);
  std::vector<std::vector<float>> arrays(2 * layers + 4);  // kernels, biases, place, hints, steps, pixels
  std::vector<const float*> at;
  for (auto& array : arrays) at.push_back((array = read_array<float>()).data());
  std::vector<float> filtered(arrays.back().size());
  std::vector<uint8_t> levels(filtered.size());
  const float* const* const rest = &at[2 * layers];
  const Filter job{size(kItems),
                   size(kHeight),
                   size(kWidth),
                   size(kChannels),
                   size(kPatch),
                   size(kFeatures),
                   size(kBlocks),
                   2,
                   &at[0],
                   &at[layers],
                   rest[0],
                   rest[1],
                   rest[2],
                   rest[3],
                   gives_levels ? nullptr : filtered.data(),
                   gives_levels ? levels.data() : nullptr};
  if (tested_engine.filter(job) != Outcome::kDone) return 3;
  if (gives_levels) filtered.assign(levels.begin(), levels.end());
  return std::fwrite(filtered.data(), sizeof(float), filtered.size(), stdout) != filtered.size();
}

// Gives back every array. One that the call does not have is empty.
static int run_jacobian() {
  enum { kSignals, kPoints, kInputs, kWidth, kDepth, kChannels, kGroup };
  enum { kCoordinates, kOwnShifts, kMix, kWanted, kGram, kSines, kRows, kLayers };
  const auto sizes = read_array<int64_t>(), slots = read_array<int64_t>();
  const auto size = [&](int which) { return int(sizes[which]); };
  const float omega0 = read_array<float>()[0];
  const int layers = 2 * size(kDepth) + 1;
  std::vector<std::vector<float>> arrays(kLayers + 2 * layers);  // the layers' gradients come last
  std::vector<float*> at;
  for (auto& array : arrays) at.push_back((array = read_array<float>()).empty() ? nullptr : array.data());
  const bool goes_back = at.back();
  const Jacobian job{size(kSignals),
                     size(kPoints),
                     size(kInputs),
                     size(kWidth),
                     size(kDepth),
                     size(kChannels),
                     int(slots.size()),
                     size(kGroup),
                     2,
                     omega0,
                     &at[kLayers],
                     &at[kLayers + size(kDepth) + 1],
                     slots.data(),
                     at[kCoordinates],
                     at[kOwnShifts],
                     at[kMix],
                     at[kWanted],
                     at[kGram],
                     goes_back ? nullptr : at[kSines],
                     goes_back ? nullptr : at[kRows],
                     at[kSines],
                     at[kRows],
                     goes_back ? &at[kLayers + layers] : nullptr};
  if (tested_engine.jacobian(job) != Outcome::kDone) return 3;
  for (const auto& array : arrays) {
    if (!array.empty()) std::fwrite(array.data(), sizeof(float), array.size(), stdout);
  }
  return 0;
}

int main(int count, char** words) {
  if (count > 1)
    return std::strcmp(words[1], "jacobian") ? run_filter(!std::strcmp(words[1], "levels")) : run_jacobian();
  enum { kOrder, kBf16, kThreads, kSignals, kPoints, kPoolsShifts, kIsJet, kFilled };
  const auto settings = read_array<int64_t>(), sizes = read_array<int64_t>(), strides = read_array<int64_t>();
  const float omega0 = read_array<float>()[0];
  const auto activations = read_array<float>();  // a number and a parameter for each layer
  const int slots = int(strides.size());
  std::vector<std::vector<float>> arrays(3 * slots + 4);  // values, directions, gradients, the result, what is kept
  for (auto& array : arrays) array = read_array<float>();
  const auto at = [&](int index) { return arrays[index].empty() ? nullptr : arrays[index].data(); };
  Operands problem{settings[kSignals], settings[kPoints], sizes, {}, at(3 * slots)};
  for (int slot = 0; slot < slots; ++slot)
    problem.slots.push_back({at(slot), at(slots + slot), at(2 * slots + slot), strides[slot]});
  const Pass pass = Pass(settings[kOrder]);
  int store = 0;
  for (Kept* kept : {&problem.angles, &problem.adjoints, &problem.tangents}) {
    const int index = 3 * slots + 1 + store;
    *kept = {at(index), int64_t(arrays[index].size()), bool(settings[kFilled + store++])};
  }
  problem.pools_shifts = settings[kPoolsShifts];
  problem.is_jet = settings[kIsJet];
  for (size_t i = 0; i < activations.size(); i += 2)
    problem.activations.push_back({Function(int(activations[i])), activations[i + 1]});
  const Outcome outcome = problem.as_problem(pass, omega0, settings[kBf16], int(settings[kThreads]), tested_engine.run);
  if (outcome == Outcome::kOutOfMemory) return 3;
  arrays.push_back({float(outcome == Outcome::kDone)});
  for (int index = 2 * slots; index < int(arrays.size()); ++index) {
    if (at(index)) std::fwrite(at(index), sizeof(float), arrays[index].size(), stdout);
  }
}
