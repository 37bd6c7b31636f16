// A grid's decisions <-> its streams, for a CPU thread and a GPU alike. Row r of a grid goes into lane r % lanes,
// and each lane is a rANS stream, so that rows can be read at the same time.
#pragma once

#include "coding/rans.h"
#include "coding/syntax.h"

namespace mscn::coding {

constexpr int kMostLanes = 16;
constexpr int kBytesALane = 2048;  // a lane costs about 5

// An entry is value << 10 | decision; or for raw bits 1 << 15 | 1 << bits | value.
constexpr uint16_t kRawEntry = 1 << 15;

MSCN_SHARED int record_capacity(const ContextTables& t) { return (kDecisions + 1) * t.codes + 24; }

// Each patch's decisions. It has two interleaved halves, so that a trial can be noted while the best one is kept.
struct Records {
  uint16_t* entries;  // [items][rows][columns][capacity][2], or null
  int32_t* lengths;   // [items][rows][columns]: 2 * the number of entries + the half that has them
};

// The Coder that adds up costs, and notes the decisions for the writer.
struct Recorder : BitCounter {
  uint16_t* entries;  // or null
  int length = 0;

  template <class Model>
  MSCN_SHARED Recorder(const Model& model, const Records& records, int half)
      : BitCounter{model.t},
        entries(records.entries && model.team.is_first()
                    ? records.entries + 2 * model.patch.index * record_capacity(model.t) + half
                    : nullptr) {}

  MSCN_SHARED bool bit(int decision, bool value) {
    note(value << 10 | decision);
    return BitCounter::bit(decision, value);
  }
  MSCN_SHARED int raw(int bits, int value) {
    note(kRawEntry | 1 << bits | value);
    return BitCounter::raw(bits, value);
  }
  MSCN_SHARED void note(int entry) {
    if (entries) entries[2 * length] = uint16_t(entry);
    ++length;
  }
};

// Follows a patch's given symbols, and returns their cost.
template <class Model>
MSCN_SHARED int64_t replay_patch(Model& model, const Records& records) {
  Recorder recorder(model, records, 0);
  code_patch(model, recorder);
  if (recorder.entries) records.lengths[model.patch.index] = 2 * recorder.length;
  return recorder.cost;
}

// rANS writes backwards, so a first call without `bytes` finds the sizes.
struct Writing {
  int64_t items;
  int rows, columns, most_lanes;
  const int64_t* totals;  // [items]: costs, which decide the number of lanes
  int64_t* sizes;         // [items][most_lanes]; 0 for a lane that is not used
  const int64_t* ends;    // like sizes: where each lane ends in `bytes`
  uint8_t* bytes;
  int64_t byte_count;
};

MSCN_SHARED void write_lane(const ContextTables& t, const Records& records, const Writing& w, int64_t job) {
  const int64_t item = job / w.most_lanes, wanted = (w.totals[item] >> (kCostBits + 3)) / kBytesALane;
  const int lane = int(job % w.most_lanes),
            lanes = int(clamped<int64_t>(least<int64_t>(wanted, w.rows / 2), 1, w.most_lanes));
  const int64_t end = w.bytes ? clamped<int64_t>(w.ends[job], 0, w.byte_count) : 0;
  int64_t size = 0;
  const auto emit = [&](uint8_t byte) {
    if (++size <= end) w.bytes[end - size] = byte;
  };
  uint32_t state = kLowestState;
  for (int row = w.rows - 1; row >= 0; --row) {
    for (int column = row % lanes == lane ? w.columns - 1 : -1; column >= 0; --column) {
      const int64_t patch = (item * w.rows + row) * w.columns + column;
      const uint16_t* entries = records.entries + 2 * patch * record_capacity(t) + (records.lengths[patch] & 1);
      for (int i = least(records.lengths[patch] >> 1, record_capacity(t)) - 1; i >= 0; --i) {
        const uint32_t entry = entries[2 * i];
        if (entry & kRawEntry) {
          const int bits = bit_length((entry & 0x3fff) | 1) - 1;
          rans_put(state, (entry & ((1u << bits) - 1)) << (kProbabilityBits - bits), kSlots >> bits, emit);
        } else {  // a one takes the first slots
          const uint32_t ones = t.probability[least<int>(entry & 1023, kLogitSteps - 1)];
          rans_put(state, entry >> 10 ? 0 : ones, entry >> 10 ? ones : kSlots - ones, emit);
        }
      }
    }
  }
  if (lane < lanes) rans_finish(state, emit);
  w.sizes[job] = size;
}

// Where a lane's reading has come to. The caller gives `next` and `end`, and zeros for the rest.
struct Lane {
  int64_t next, end, state, has_failed;
};

struct Reading {
  const uint8_t* bytes;
  int64_t byte_count;
  int fewest_lanes, most_lanes;
  const int32_t* lane_counts;  // [items]
  Lane* lanes;                 // [items][most_lanes]; afterwards, a whole one has no byte left and has not failed

  MSCN_SHARED int lanes_of(int64_t item) const { return clamped(lane_counts[item], fewest_lanes, most_lanes); }
};

struct BitReader {
  static constexpr bool kReads = true;
  const ContextTables& t;
  RansDecoder decoder;

  MSCN_SHARED bool bit(int decision, bool) {
    const uint32_t ones = t.probability[decision];
    const bool value = decoder.slot() < ones;
    decoder.take(value ? 0 : ones, value ? ones : kSlots - ones);
    return value;
  }
  MSCN_SHARED int raw(int bits, int) {
    const uint32_t value = decoder.slot() >> (kProbabilityBits - bits);
    decoder.take(value << (kProbabilityBits - bits), kSlots >> bits);
    return int(value);
  }
};

// Reads the model's patch from its lane. After a failure, patches are empty.
template <class Model>
MSCN_SHARED void read_patch(Model& model, const Grids& grids, const Reading& reading) {
  const int64_t item = model.patch.item;
  const int row = model.patch.row, column = model.patch.column;
  const int lanes = reading.lanes_of(item);
  Lane& kept = reading.lanes[item * reading.most_lanes + row % lanes];
  const int64_t end = clamped<int64_t>(kept.end, 0, reading.byte_count), next = clamped<int64_t>(kept.next, 0, end);
  BitReader reader{model.t, RansDecoder(reading.bytes + next, end - next, uint32_t(kept.state))};
  const bool had_failed = kept.has_failed, is_last = column + 1 == grids.columns && row + lanes >= grids.rows;
  model.team.each(model.t.codes, [symbols = model.symbols()](int k) { symbols[k] = 0; });
  if (had_failed) {
    model.team.each(1, [&](int) { model.mode() = 0; });
    model.use_level(kPlainLevel);
    model.predictor.predict(0);
    model.finish();
    return;
  }
  code_patch(model, reader);
  const RansDecoder& own = reader.decoder;
  model.team.each(1, [&](int) {
    kept = {end - own.bytes_left(), end, own.state(), is_last ? !own.ended_cleanly() : own.failed()};
  });
}

}  // namespace mscn::coding
