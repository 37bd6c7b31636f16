// How a problem is cut into tiles, and which of their products are kept. Nothing here depends on the pass or on
// the threads, so every pass over the same values finds what another has kept.
#pragma once

#include "cpu/engine.h"
#include "cpu/matmul.h"

namespace mscn::cpu {
namespace {

// A longer tile uses each weight more often, and a shorter one leaves more of the cache to the weights.
constexpr int64_t kLongestTile = 96;

// Each signal's points, in tiles that differ by at most one block of rows.
struct Tiling {
  int64_t points, blocks, count;

  explicit Tiling(const Problem& p) : points(p.points), blocks(blocks_of(points, int64_t{kBlockRows})) {
    count = blocks_of(points, kLongestTile);
    count += count > 1 && count % 2;  // two threads then share one signal evenly
  }

  int64_t first(int64_t tile) const {
    return smaller(points, (blocks / count * tile + blocks % count * tile / count) * kBlockRows);
  }
  int rows(int64_t tile) const { return int(first(tile + 1) - first(tile)); }
  int longest() const { return int(blocks_of(blocks, count)) * kBlockRows; }
};

inline bool is_sine(const Layer& layer) { return layer.is_hidden && layer.activation.function == Function::kSine; }

// jet_tile.h says what the streams are.
struct JetSizes {
  int axes, channels, pairs, entries;
  bool by_output;
  int seconds, streams;
  static constexpr int rows = 24;  // points at a time. Kept tangents are laid out by it, so both passes share it

  explicit JetSizes(const Problem& p)
      : axes(p.layers[0].inputs),
        channels(p.layers[p.depth - 1].outputs),
        pairs(axes * (axes + 1) / 2),
        entries(1 + axes + axes * axes),
        by_output(channels < pairs),
        seconds(!by_output                 ? pairs
                : p.pass == Pass::kForward ? 0
                                           : channels),
        streams(1 + axes + seconds) {}

  int stacked_rows() const { return rows * larger(streams, by_output ? channels : 0); }
};

// With shared coordinates and weights, the first layer's angles differ between signals only by their offsets. The
// sines and cosines of the rest then go in a table. For a narrow input that pays only while the table stays in cache.
inline bool adds_angles(const Problem& p) {
  const Layer& first = p.layers[0];
  const int64_t bytes = 2 * sizeof(float) * p.points * padded(first.outputs);
  const bool shared = !p.coords.signal_stride && !first.weight.signal_stride && !first.gain.value;
  return shared && is_sine(first) && !p.is_jet && p.signals >= 4 && bytes <= (first.inputs < 16 ? 512 << 10 : 32 << 20);
}

// A product with a shorter sum than this is done again faster than its result is written and read.
constexpr int kShortestKeptSum = 32;

inline bool keeps_angle(const Problem& p, int l) {
  return p.layers[l].is_hidden && p.layers[l].inputs >= kShortestKeptSum && (l > 0 || !adds_angles(p));
}

// That of layer l's sines, which the layer above hands down.
inline bool keeps_adjoint(const Problem& p, int l) {
  return l >= 0 && l + 1 < p.depth && p.layers[l + 1].outputs >= kShortestKeptSum;
}

inline int64_t kept_floats_a_tile(const Problem& p, bool (*keeps)(const Problem&, int)) {
  int64_t floats = 0;
  for (int l = 0; l < p.depth; ++l) floats += keeps(p, l) ? padded(p.layers[l].outputs) : 0;
  return floats * Tiling(p).longest();
}

// One tile's part of a `Kept`. The layers take their rows from it in the order in which a pass meets them.
struct KeptTile {
  float* next = nullptr;
  bool is_filled = false;

  Rows take(int rows, int width) {
    const Rows taken = {next, padded(width)};
    if (next) next += int64_t{rows} * padded(width);
    return taken;
  }
};

// Where not all tiles fit, the kept ones are spread evenly, so that all threads gain alike.
class KeptPlaces {
 public:
  KeptPlaces(const Kept& kept, int64_t floats_a_tile, int64_t tiles)
      : kept_(kept),
        floats_(floats_a_tile),
        tiles_(tiles),
        fitting_(floats_ ? smaller(tiles, kept.size / floats_) : 0) {}

  KeptTile of(int64_t tile) const {
    const int64_t own = place(tile);
    if (own == place(tile + 1)) return {};
    return {kept_.data + own * floats_, kept_.is_filled};
  }

 private:
  int64_t place(int64_t tile) const { return int64_t(__int128{tile} * fitting_ / tiles_); }

  const Kept kept_;
  const int64_t floats_, tiles_, fitting_;
};

}  // namespace
}  // namespace mscn::cpu
