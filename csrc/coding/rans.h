// rANS with a 32-bit state and byte output. A symbol is a range [start, start + width) of 2^15
// slots, so the caller may change its model at every symbol.
#pragma once

#include <algorithm>
#include <cstddef>
#include <string>
#include <vector>

#include "coding/integers.h"

namespace mscn::coding {

constexpr uint32_t kSlots = 1u << kProbabilityBits;
constexpr uint32_t kLowestState = 1u << 23;

// Bytes are emitted last first.
template <class Emit>
MSCN_SHARED void rans_put(uint32_t& state, uint32_t start, uint32_t width, Emit emit) {
  for (; state >= (kLowestState >> kProbabilityBits << 8) * width; state >>= 8) emit(uint8_t(state));
  state = (state / width << kProbabilityBits) + state % width + start;
}

template <class Emit>
MSCN_SHARED void rans_finish(uint32_t state, Emit emit) {
  for (int i = 0; i < 4; ++i, state >>= 8) emit(uint8_t(state));
}

#if !defined(__CUDACC__)
// rANS is last in, first out, so symbols are collected and then coded backwards.
class RansEncoder {
 public:
  void reserve(size_t symbols) { ranges_.reserve(symbols); }
  void put(uint32_t start, uint32_t width) { ranges_.push_back(start << 16 | width); }

  std::string finish() const {
    std::string bytes;
    uint32_t state = kLowestState;
    const auto emit = [&](uint8_t byte) { bytes.push_back(char(byte)); };
    for (auto range = ranges_.rbegin(); range != ranges_.rend(); ++range)
      rans_put(state, *range >> 16, *range & 0xffff, emit);
    rans_finish(state, emit);
    std::reverse(bytes.begin(), bytes.end());
    return bytes;
  }

 private:
  std::vector<uint32_t> ranges_;
};
#endif

class RansDecoder {
 public:
  // With the `state` of an earlier decoder, it goes on where that one stopped.
  MSCN_SHARED RansDecoder(const uint8_t* bytes, size_t size, uint32_t state = 0)
      : next_(bytes), end_(bytes + size), state_(state) {
    for (int i = 0; i < (state ? 0 : 4); ++i) refill();
    if (state_ < kLowestState || state_ >> 31) fail();
  }

  MSCN_SHARED uint32_t slot() const { return state_ & (kSlots - 1); }

  MSCN_SHARED void take(uint32_t start, uint32_t width) {
    state_ = width * (state_ >> kProbabilityBits) + slot() - start;
    while (state_ < kLowestState) refill();
  }

  MSCN_SHARED uint32_t state() const { return state_; }
  MSCN_SHARED int64_t bytes_left() const { return end_ - next_; }
  MSCN_SHARED bool failed() const { return failed_; }
  // A whole stream ends in the encoder's first state, with every byte read.
  MSCN_SHARED bool ended_cleanly() const { return !failed_ && next_ == end_ && state_ == kLowestState; }

 private:
  MSCN_SHARED void fail() {
    failed_ = true;
    state_ = kLowestState;
  }
  MSCN_SHARED void refill() {
    if (next_ == end_) return fail();
    state_ = state_ << 8 | *next_++;
  }

  const uint8_t *next_, *end_;
  uint32_t state_;
  bool failed_ = false;
};

}  // namespace mscn::coding
