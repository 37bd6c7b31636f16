// Batched quantisation, statistics and entropy coding on the CPU. Arrays are [items][codes] unless
// they say otherwise. csrc/cuda/coding.h has a twin of all but the static streams.
#pragma once

#include <string>
#include <string_view>

#include "coding/packing.h"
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

struct Cpu {
  int threads = 1, vector_bits = 512;  // the most of each
};

// These share a batch's rows among threads, so one picture uses them all. Each fills the grids' values, and the first
// two give each item's cost in `totals`. The tables must have been laid out.
void quantise_context(const ContextTables& tables, const Grids& grids, const Search& search, const Records& records,
                      int64_t* totals, Cpu cpu);
void replay_context(const ContextTables& tables, const Grids& grids, const Records& records, int64_t* totals, Cpu cpu);
void read_context(const ContextTables& tables, const Grids& grids, const Reading& reading, Cpu cpu);
void write_context(const ContextTables& tables, const Records& records, const Writing& writing, Cpu cpu);

}  // namespace mscn::coding
