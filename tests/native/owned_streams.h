// The arrays for writing and reading a batch's streams, on the CPU or through the CUDA kernels.
#pragma once

#include <numeric>

#include "random_tables.h"

struct OwnedRecords {
  std::vector<uint16_t> entries;
  std::vector<int32_t> lengths;
  std::vector<int64_t> totals;
  Records records;

  OwnedRecords(const ContextTables& tables, const OwnedGrids& grids)
      : entries(grids.modes.size() * record_capacity(tables) * 2, 0xabcd),
        lengths(grids.modes.size(), -7),
        totals(grids.steps.size(), -1),
        records{entries.data(), lengths.data()} {}
};

struct OwnedStreams {
  int most_lanes;
  std::vector<int64_t> sizes;
  std::vector<uint8_t> bytes;

  // Item i gets `most_lanes` - i lanes, as far as its rows allow. `write` takes the Records and the Writing.
  template <class Write>
  static OwnedStreams written(const Grids& grids, const OwnedRecords& owned, int most_lanes, Write write) {
    OwnedStreams streams{most_lanes, std::vector<int64_t>(grids.items * most_lanes, -1), {}};
    std::vector<int64_t> ends(streams.sizes.size()), totals;
    for (int item = 0; item < grids.items; ++item)
      totals.push_back(int64_t(std::max(most_lanes - item, 0)) * kBytesALane * 8 << kCostBits);
    Writing writing{grids.items,          grids.rows,  grids.columns, most_lanes, totals.data(),
                    streams.sizes.data(), ends.data(), nullptr,       0};
    write(owned.records, writing);
    std::partial_sum(streams.sizes.begin(), streams.sizes.end(), ends.begin());
    streams.bytes.resize(writing.byte_count = ends.back());
    writing.bytes = streams.bytes.data();
    write(owned.records, writing);
    return streams;
  }

  // Whether every lane was whole. `read` takes the Reading.
  template <class Read>
  bool read_by(Read read) const {
    std::vector<int32_t> counts(sizes.size() / most_lanes);
    std::vector<Lane> lanes;
    for (size_t job = 0; job < sizes.size(); ++job) {
      const int64_t start = job ? lanes.back().end : 0;
      lanes.push_back({start, start + sizes[job], 0, 0});
      counts[job / most_lanes] += sizes[job] > 0;
    }
    read(Reading{bytes.data(), int64_t(bytes.size()), 1, most_lanes, counts.data(), lanes.data()});
    return std::none_of(lanes.begin(), lanes.end(), [](const Lane& lane) { return lane.has_failed; });
  }
};
