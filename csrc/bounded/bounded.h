// The correction layer: grids of integers, each within a tolerance, and grids of bits. docs/bounded-format.md specifies
// it.
#pragma once

#include "bounded/bits.h"

namespace mscn::bounded {

constexpr int64_t kMostValue = int64_t(1) << 36;
constexpr int kTaps = 23, kNumberTerms = 1 << 14, kBitTerms = 12 << 14;

enum Scan { kRaster, kPlanes, kDepthFirst, kDepthLast, kScans };

// A block of [depth, height, width] integers within kMostValue. Any other content is safe, and gives other numbers.
struct Numbers {
  int64_t* values;  // both sides leave the decoded ones here
  int64_t lengths[3];
  int64_t tolerance;
  Scan scan;
  const uint8_t* is_skipped;  // or null
  const int64_t* spread;      // [height, width], or null: the expected error of a prediction, in 16ths
  Term* terms;                // [kNumberTerms]
  // For the raster scan:
  int64_t lags[2];         // back to the two earlier slices that a prediction uses
  const int32_t* weights;  // [depth, kTaps]
  int weight_bits;
  const int32_t* local_weights;  // [height, width, kTaps], or null: added to them
};

std::string write_numbers(const Numbers& block);
void read_numbers(const Numbers& block, std::string_view stream);

// The quick coder takes no terms, spread or local weights. Reading is false for a damaged stream.
std::string write_quickly(const Numbers& block, bool may_use_avx2 = true);
bool read_quickly(const Numbers& block, std::string_view stream, bool may_use_avx2 = true);

// What the raster scan's weights multiply at one place. Returns the value that their sum is added to.
int64_t raster_taps(const Numbers& block, int64_t z, int64_t y, int64_t x, int64_t* taps);

struct Bits {
  uint8_t* values;  // [items, depth, height, width] of 0 and 1
  int64_t lengths[4];
  Term* terms;  // [kBitTerms]
};

std::string write_bits(const Bits& block);
void read_bits(const Bits& block, std::string_view stream);

}  // namespace mscn::bounded
