// Compares every CUDA kernel with its CPU twin. With an argument it runs a kernel that lacks a barrier instead.
#include <cstdio>
#include <cstdlib>

#include "cuda/coding.h"
#include "cuda/launch.cuh"
#include "owned_streams.h"

#define EXPECT(condition) ((condition) ? void() : (std::printf("line %d: %s\n", __LINE__, #condition), std::exit(1)))

using mscn::cuda::Queue;

// Normal values, with ties, NaN, infinities and huge ones among them.
static std::vector<float> awkward_values(size_t count, float deviation) {
  std::mt19937 random(1);
  std::vector<float> values(count);
  for (float& value : values) value = std::normal_distribution<float>(0, deviation)(random);
  const float special[] = {NAN, 0.f, 0.5f, -1.5f, 2.5f / 256, INFINITY, -INFINITY, 1e30f, 40.f};
  for (size_t i = 0; i < std::size(special) && 3 * i < count; ++i) values[3 * i] = special[i];
  return values;
}

static void check_static(const Queue& queue, int items, int codes) {
  const std::vector<float> values = awkward_values(items * codes, 2), mean(codes, 0.f), deviation(codes, 1.f);
  const Uniform uniform{mean.data(), deviation.data(), codes, 3.5f, 8};
  std::vector<uint8_t> symbols(values.size()), ours(values.size(), 99);
  quantise_uniform(uniform, values.data(), items, symbols.data());
  queue.quantise_uniform(uniform, values.data(), items, ours.data());
  EXPECT(ours == symbols);

  std::vector<float> restored(values.size()), our_restored(values.size(), NAN);
  dequantise_uniform(uniform, symbols.data(), items, restored.data());
  queue.dequantise_uniform(uniform, symbols.data(), items, our_restored.data());
  EXPECT(our_restored == restored);

  std::vector<int64_t> counts(256), our_counts(256, -1), totals(items), our_totals(items, -1);
  histogram(symbols.data(), symbols.size(), counts.data());
  queue.histogram(symbols.data(), symbols.size(), our_counts.data());
  EXPECT(our_counts == counts);

  std::vector<int32_t> costs(codes * 8);
  for (size_t i = 0; i < costs.size(); ++i) costs[i] = int32_t(i * 7919 % 900000);
  for (const int rows : {1, codes}) {
    estimate_static({costs.data(), rows, 8}, symbols.data(), items, codes, totals.data());
    queue.estimate_static({costs.data(), rows, 8}, symbols.data(), items, codes, our_totals.data());
    EXPECT(our_totals == totals);
  }

  std::vector<double> moments(2 * codes), our_moments(2 * codes, NAN);
  sum_moments(restored.data(), items, codes, moments.data());
  queue.sum_moments(restored.data(), items, codes, our_moments.data());
  for (int i = 0; i < 2 * codes; ++i) EXPECT(std::abs(our_moments[i] - moments[i]) < 1e-9);
}

static void check_context(const Queue& queue, const ContextTables& tables, int items, int rows, int columns,
                          Search search, int lanes = 1, int tilt = 0) {
  const std::vector<float> targets = awkward_values(items * rows * columns * tables.codes, 0.7f), scales(items, 256.f);
  search.targets = targets.data();
  search.scales = scales.data();
  std::vector<int16_t> wishes(items * rows * columns);
  for (size_t i = 0; i < wishes.size(); ++i) wishes[i] = int16_t(int(i * 47 % 120) - 60);
  search.wishes = wishes.data();
  const auto grids = [&] { return OwnedGrids(items, rows, columns, tables.codes, 34000, tilt); };
  OwnedGrids theirs = grids(), ours = grids();
  OwnedRecords their_records(tables, theirs), our_records(tables, ours);
  quantise_context(tables, theirs.grids, search, their_records.records, their_records.totals.data(), {});
  std::vector<int4> room(mscn::cuda::desk_bytes(tables, ours.grids) / sizeof(int4), {-7, -7, -7, -7});
  const auto desks = [&] { return reinterpret_cast<char*>(room.data()); };
  const auto expected = OwnedStreams::written(theirs.grids, their_records, lanes,
                                              [&](auto... given) { write_context(tables, given..., {}); });
  for (const bool replays : {false, true}) {
    std::fill(ours.values.begin(), ours.values.end(), -7);
    replays
        ? queue.replay_context(tables, ours.grids, our_records.records, our_records.totals.data(), desks())
        : queue.quantise_context(tables, ours.grids, search, our_records.records, our_records.totals.data(), desks());
    const auto streams = OwnedStreams::written(ours.grids, our_records, lanes,
                                               [&](auto... given) { queue.write_context(tables, given...); });
    EXPECT(ours == theirs && our_records.totals == their_records.totals);
    EXPECT(streams.sizes == expected.sizes && streams.bytes == expected.bytes && streams.sizes[lanes - 1] > 0);
  }
  OwnedGrids read = grids();
  room.resize(mscn::cuda::desk_bytes(tables, ours.grids, lanes) / sizeof(int4));
  const auto reader = [&](const Reading& reading) { queue.read_context(tables, read.grids, reading, desks()); };
  EXPECT(expected.read_by(reader) && read == theirs);
  OwnedStreams cut = expected;
  --cut.sizes[0];
  EXPECT(!cut.read_by(reader));
}

__global__ void racy_kernel(int* out) {
  __shared__ int values[32];
  values[threadIdx.x] = 1;
  out[threadIdx.x] = values[31 - threadIdx.x];
}

int main(int count, char**) {
  if (count > 1) {
    int out[32];
    mscn::cuda::launch(racy_kernel, 1, 32, 0, 0, out);
    return 0;
  }
  {
    const Queue queue(1, 0);
    EXPECT(shim::device == 1);
    check_static(queue, 1, 1);
    check_static(queue, 67, 37);
    check_context(queue, RandomTables(9, 7, 5, 4).tables, 1, 3, 3, {nullptr, nullptr, 128, 27, 2, 2});
    check_context(queue, RandomTables(66, 33, 40, 2).tables, 1, 2, 1, {nullptr, nullptr, 88, 0, 1, 0});
    check_context(queue, RandomTables(5, 0, 0, 1).tables, 9, 1, 2, {nullptr, nullptr, 128, 27, 1, 0});
    check_context(queue, RandomTables(2, 2, 1, 2).tables, 2, 5, 2, {nullptr, nullptr, 128, 27, 1, 0}, 2);
    check_context(queue, RandomTables(10, 5, 3, 4, false, 4).tables, 1, 2, 3, {nullptr, nullptr, 128, 27, 2, 1}, 1, 16);
    check_context(queue, RandomTables(6, 4, 1, 32, true, 2).tables, 1, 1, 2, {nullptr, nullptr, 88, 0, 1, 0});
    check_context(queue, RandomTables(2, 2, 1, 2, true).tables, 1, 4, 5, {nullptr, nullptr, 88, 0, 1, 0}, 2, 24);
  }
  EXPECT(shim::device == 0);
  try {
    Queue missing(2, 0);
  } catch (const std::runtime_error&) {
    return std::puts("equal") < 0;
  }
  return 1;
}
