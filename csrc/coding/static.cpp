// The paper's quantiser with a fixed distribution.
#include <algorithm>
#include <vector>

#include "coding/coding.h"
#include "coding/rans.h"

namespace mscn::coding {

void quantise_uniform(const Uniform& uniform, const float* values, int64_t items, uint8_t* symbols) {
  for (int64_t item = 0; item < items; ++item) {
    for (int64_t k = 0; k < uniform.codes; ++k) *symbols++ = uniform.quantise(*values++, k);
  }
}

void dequantise_uniform(const Uniform& uniform, const uint8_t* symbols, int64_t items, float* values) {
  for (int64_t item = 0; item < items; ++item) {
    for (int64_t k = 0; k < uniform.codes; ++k) *values++ = uniform.dequantise(*symbols++, k);
  }
}

void sum_moments(const float* values, int64_t items, int64_t codes, double* moments) {
  std::fill_n(moments, 2 * codes, 0.0);
  for (int64_t item = 0; item < items; ++item) {
    for (int64_t k = 0; k < codes; ++k) {
      const double value = *values++;
      moments[k] += value;
      moments[codes + k] += value * value;
    }
  }
}

void histogram(const uint8_t* symbols, int64_t count, int64_t* counts) {
  std::fill_n(counts, 256, 0);
  for (int64_t i = 0; i < count; ++i) ++counts[symbols[i]];
}

void estimate_static(const StaticTable& costs, const uint8_t* symbols, int64_t items, int64_t codes, int64_t* totals) {
  for (int64_t item = 0; item < items; ++item) {
    totals[item] = 0;
    for (int64_t k = 0; k < codes; ++k) totals[item] += costs.at(k, *symbols++);
  }
}

bool is_distribution(const StaticTable& frequencies) {
  for (int64_t position = 0; position < frequencies.count; ++position) {
    int64_t sum = 0;
    for (int symbol = 0; symbol < frequencies.levels; ++symbol) {
      if (frequencies.at(position, symbol) < 1) return false;
      sum += frequencies.at(position, symbol);
    }
    if (sum != kSlots) return false;
  }
  return true;
}

namespace {

std::vector<int32_t> starts_of(const StaticTable& frequencies) {
  std::vector<int32_t> starts(frequencies.count * frequencies.levels);
  for (size_t i = 0; i < starts.size(); ++i)
    starts[i] = i % frequencies.levels ? starts[i - 1] + frequencies.rows[i - 1] : 0;
  return starts;
}

}  // namespace

std::string encode_static(const StaticTable& frequencies, const uint8_t* symbols, int64_t items, int64_t codes) {
  const std::vector<int32_t> all_starts = starts_of(frequencies);
  const StaticTable starts{all_starts.data(), frequencies.count, frequencies.levels};
  RansEncoder encoder;
  for (int64_t item = 0; item < items; ++item) {
    for (int64_t k = 0; k < codes; ++k, ++symbols) encoder.put(starts.at(k, *symbols), frequencies.at(k, *symbols));
  }
  return encoder.finish();
}

bool decode_static(const StaticTable& frequencies, std::string_view stream, int64_t items, int64_t codes,
                   uint8_t* symbols) {
  const std::vector<int32_t> all_starts = starts_of(frequencies);
  const StaticTable starts{all_starts.data(), frequencies.count, frequencies.levels};
  RansDecoder decoder(reinterpret_cast<const uint8_t*>(stream.data()), stream.size());
  for (int64_t item = 0; item < items && !decoder.failed(); ++item) {
    for (int64_t k = 0; k < codes; ++k) {
      // A binary search without branches, which would be mispredicted half the time.
      const int32_t* row = starts.row(k);
      int symbol = 0;
      for (int span = starts.levels; span > 1; span -= span / 2) {
        symbol += row[symbol + span / 2] <= int32_t(decoder.slot()) ? span / 2 : 0;
      }
      decoder.take(row[symbol], frequencies.row(k)[symbol]);
      *symbols++ = uint8_t(symbol);
    }
  }
  return decoder.ended_cleanly();
}

}  // namespace mscn::coding
