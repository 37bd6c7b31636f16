// The quick coder's levels: one rANS symbol of 16 for each, under a distribution that learns, and some plain bits.
#pragma once

#include <cstring>

#include "bounded/bits.h"
#include "coding/rans.h"

#if defined(__SSE2__)
#include <emmintrin.h>
#endif

namespace mscn::bounded {

constexpr int kSymbols = 16, kEscape = kSymbols - 1;  // 0, -1, 1, ... -7, 7, and any other
constexpr int kSizes = 28, kKinds = 6;                // a context is one of each

class Distribution {
 public:
  // Geometric magnitudes, whose mean is in 128ths.
  void start(int64_t mean) {
    int64_t left = kWhole;
    for (int symbol = 0; symbol < kSymbols; ++symbol) {
      const int64_t beyond = left * mean / (mean + 128);
      starts_[symbol] = uint16_t(symbol + kWhole - (symbol && symbol % 2 == 0 ? (left + beyond) / 2 : left));
      if (symbol % 2 == 0) left = beyond;
    }
    starts_[kSymbols] = coding::kSlots, count_ = 16;
  }

  uint32_t start_of(int symbol) const { return starts_[symbol]; }
  uint32_t width_of(int symbol) const { return starts_[symbol + 1] - starts_[symbol]; }

  int symbol_at(uint32_t slot) const {
#if defined(__SSE2__)
    const __m128i *const halves = reinterpret_cast<const __m128i*>(starts_), at = _mm_set1_epi16(int16_t(slot));
    const __m128i is_above = _mm_packs_epi16(_mm_cmpgt_epi16(halves[0], at), _mm_cmpgt_epi16(halves[1], at));
    return __builtin_ctz(_mm_movemask_epi8(is_above) | 1 << kSymbols) - 1;
#else
    int symbol = -1;
    for (int i = 0; i < kSymbols; ++i) symbol += starts_[i] <= slot;
    return symbol;
#endif
  }

  // Each start moves a share of its way to one end, rounded up. Each symbol keeps one slot.
  void learn(int symbol) {
    const int rate = bit_length(count_);
    count_ += count_ < 128;
    using Eight = int16_t __attribute__((vector_size(16), may_alias));
    for (int half = 0; half < 2; ++half) {
      Eight& own = reinterpret_cast<Eight*>(starts_)[half];
      const Eight index = Eight{0, 1, 2, 3, 4, 5, 6, 7} + int16_t(8 * half), is_above = index > int16_t(symbol);
      const Eight way = (is_above & kWhole) + index - own;
      own += ((((way ^ is_above) - is_above) >> rate) ^ is_above) - is_above;
    }
  }

 private:
  static constexpr int16_t kWhole = coding::kSlots - kSymbols;

  alignas(64) uint16_t starts_[kSymbols + 1];
  int count_;
};

// Each of these two gives what the stream holds.
struct LevelWriter {
  static constexpr bool kWrites = true;
  coding::RansEncoder& rans;

  int symbol(const Distribution& own, int wanted) {
    return rans.put(own.start_of(wanted), own.width_of(wanted)), wanted;
  }
  uint32_t bits(int count, uint32_t wanted) {
    return rans.put(wanted << (coding::kProbabilityBits - count), coding::kSlots >> count), wanted;
  }
};

struct LevelReader {
  static constexpr bool kWrites = false;
  coding::RansDecoder rans;

  int symbol(const Distribution& own, int) {
    const int found = own.symbol_at(rans.slot());
    return rans.take(own.start_of(found), own.width_of(found)), found;
  }
  uint32_t bits(int count, uint32_t) {
    const uint32_t found = rans.slot() >> (coding::kProbabilityBits - count);
    return rans.take(found << (coding::kProbabilityBits - count), coding::kSlots >> count), found;
  }
};

// The lowest first, twelve at a time.
template <class Coder>
uint64_t code_bits(Coder& coder, int count, uint64_t wanted) {
  uint64_t found = 0;
  for (int done = 0; done < count; done += 12) {
    const int own = std::min(12, count - done);
    found |= uint64_t{coder.bits(own, wanted >> done & ((1 << own) - 1))} << done;
  }
  return found;
}

// Quarter octaves above 1/32, from a float's own bits.
inline int quarter_octaves(float x) {
  int32_t bits;
  std::memcpy(&bits, &x, sizeof bits);
  return (bits >> 21) - 4 * (127 - 5);
}

class Levels {
 public:
  Levels() {
    for (int context = 0; context < kSizes * kKinds; ++context) {
      const int size = context / kKinds, own = size < kSizes - 4 ? size : size - 4;
      distributions_[context].start(((4 + own % 4) << own / 4) - 3);
    }
  }

  // `size` is the magnitude that is expected, in quarter octaves. Large ones lose their low bits to keep symbols few.
  template <class Coder>
  int64_t code(Coder& coder, int64_t level, int size, int kind) {
    if (size < kSizes - 4) return code(coder, level, distributions_[size * kKinds + kind], 0);
    const int beyond = std::min(size, 170) - (kSizes - 4);
    return code(coder, level, distributions_[(kSizes - 4 + beyond % 4) * kKinds + kind], 1 + beyond / 4);
  }

 private:
  template <class Coder>
  static int64_t code(Coder& coder, int64_t level, Distribution& own, int low_bits) {
    const int64_t half = int64_t{1} << low_bits >> 1, high = (level + half) >> low_bits;
    const uint64_t wanted = uint64_t(high) << 1 ^ uint64_t(high >> 63);
    uint64_t found = coder.symbol(own, int(std::min<uint64_t>(wanted, kEscape)));
    own.learn(int(found));
    if (__builtin_expect(found == kEscape, 0)) {
      const uint64_t rest = wanted - kEscape + 4;
      int bits = 2;
      while (bits + low_bits < 42 && coder.bits(1, bits + 1 < bit_length(rest))) ++bits;
      found += (uint64_t{1} << bits | code_bits(coder, bits, rest)) - 4;
    }
    const uint64_t low = code_bits(coder, low_bits, level + half);
    return int64_t((found >> 1 ^ -(found & 1)) << low_bits | low) - half;
  }

  Distribution distributions_[kSizes * kKinds];
};

}  // namespace mscn::bounded
