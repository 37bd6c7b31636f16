// Batched quantisation, statistics and entropy coding on the CPU. Arrays are [items][codes] unless
// they say otherwise. csrc/cuda/coding.h has a twin of everything that does not touch a stream.
#pragma once

#include <string>
#include <string_view>

#include "coding/search.h"
#include "coding/uniform.h"

namespace mscn::coding {

void quantise_uniform(const Uniform& uniform, const float* values, int64_t items, uint8_t* symbols);
void dequantise_uniform(const Uniform& uniform, const uint8_t* symbols, int64_t items, float* values);
// moments: [2][codes], each position's sum and sum of squares.
void sum_moments(const float* values, int64_t items, int64_t codes, double* moments);
// counts: [256]
void histogram(const uint8_t* symbols, int64_t count, int64_t* counts);
void estimate_static(const StaticTable& costs, const uint8_t* symbols, int64_t items, int64_t codes, int64_t* totals);

// Whether every frequency is positive and every row sums to 2^15.
bool is_distribution(const StaticTable& frequencies);
std::string encode_static(const StaticTable& frequencies, const uint8_t* symbols, int64_t items, int64_t codes);
bool decode_static(const StaticTable& frequencies, std::string_view stream, int64_t items, int64_t codes,
                   uint8_t* symbols);

// Each works on one item of the batch, and fills its values. The first two return its cost.
int64_t quantise_context(const ContextTables& tables, const Grids& grids, const Search& search, int64_t item);
int64_t replay_context(const ContextTables& tables, const Grids& grids, int64_t item);
std::string encode_context(const ContextTables& tables, const Grids& grids, int64_t item);
bool decode_context(const ContextTables& tables, const Grids& grids, int64_t item, std::string_view stream);

}  // namespace mscn::coding
