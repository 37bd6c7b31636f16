// mscn_fast._coding: quantisers, statistics and the entropy coder on the CPU.
#include <pybind11/stl.h>

#include <atomic>
#include <vector>

#include "bindings/coding_arguments.h"

namespace mscn::bindings {
namespace {

using A = Arguments<HostMemory>;

// Holds the GIL released for as long as it lives.
class Host {
 public:
  using Where = int;  // threads
  explicit Host(int threads) : threads_(threads < 1 ? 1 : threads) {}

  template <class Body>
  void for_items(int64_t items, Body body) const {
    std::atomic<bool> out_of_memory = false;
#pragma omp parallel for schedule(dynamic) num_threads(threads_) if (items > 1 && threads_ > 1)
    for (int64_t item = 0; item < items; ++item) {
      try {
        body(item);
      } catch (const std::bad_alloc&) {
        out_of_memory = true;
      }
    }
    if (out_of_memory) throw std::bad_alloc();
  }

  static constexpr auto quantise_uniform = coding::quantise_uniform;
  static constexpr auto dequantise_uniform = coding::dequantise_uniform;
  static constexpr auto sum_moments = coding::sum_moments;
  static constexpr auto histogram = coding::histogram;
  static constexpr auto estimate_static = coding::estimate_static;

  void quantise_context(const ContextTables& tables, const Grids& grids, const Search& search, int64_t* totals) const {
    for_items(grids.items, [&](int64_t item) { totals[item] = coding::quantise_context(tables, grids, search, item); });
  }
  void replay_context(const ContextTables& tables, const Grids& grids, int64_t* totals) const {
    for_items(grids.items, [&](int64_t item) { totals[item] = coding::replay_context(tables, grids, item); });
  }

 private:
  int threads_;
  py::gil_scoped_release unlocked_;
};

StaticTable frequencies_of(py::handle object, int64_t codes) {
  const StaticTable table = A::static_table(object, codes);
  require(is_distribution(table), "frequencies must be positive and sum to 32768");
  return table;
}

ContextTables coding_tables(const py::dict& named) {
  const ContextTables tables = A::context_tables(named);
  for (int i = 0; i < kLogitSteps; ++i) {
    require(tables.probability[i] >= 1 && tables.probability[i] < 1 << kProbabilityBits, "a probability is 0 or 1");
  }
  return tables;
}

py::bytes write_static(py::handle symbols, py::handle frequencies) {
  const A::Matrix<const uint8_t> in(symbols, "symbols");
  const StaticTable table = frequencies_of(frequencies, in.codes);
  std::string stream;
  bool inside = true;
  {
    py::gil_scoped_release unlocked;
    for (int64_t i = 0; i < in.items * in.codes; ++i) inside &= in.values[i] < table.levels;
    if (inside) stream = encode_static(table, in.values, in.items, in.codes);
  }
  require(inside, "a symbol is outside the table");
  return stream;
}

bool read_static(const std::string& stream, py::handle frequencies, py::handle symbols) {
  const A::Matrix<uint8_t> out(symbols, "symbols");
  const StaticTable table = frequencies_of(frequencies, out.codes);
  py::gil_scoped_release unlocked;
  return decode_static(table, stream, out.items, out.codes, out.values);
}

py::list write_context(const py::dict& named, py::handle steps, py::handle symbols, py::handle modes, py::handle values,
                       int threads) {
  const ContextTables tables = coding_tables(named);
  const Grids grids = A::grids(tables, steps, symbols, modes, values);
  const int64_t patches = grids.items * grids.rows * grids.columns;
  bool inside = true;
  for (int64_t i = 0; i < patches; ++i) inside &= grids.modes[i] < tables.modes;
  for (int64_t i = 0; i < patches * tables.codes; ++i) inside &= magnitude(grids.symbols[i]) <= kLargestSymbol;
  require(inside, "a symbol or mode is out of range");
  std::vector<std::string> streams(grids.items);
  Host(threads).for_items(grids.items, [&](int64_t item) { streams[item] = encode_context(tables, grids, item); });
  py::list result;
  for (const std::string& stream : streams) result.append(py::bytes(stream));
  return result;
}

bool read_context(const py::dict& named, py::handle steps, py::handle symbols, py::handle modes, py::handle values,
                  const std::vector<std::string>& streams, int threads) {
  const ContextTables tables = coding_tables(named);
  const Grids grids = A::grids(tables, steps, symbols, modes, values);
  require(int64_t(streams.size()) == grids.items, "there must be one stream an item");
  std::atomic<bool> whole = true;
  Host(threads).for_items(grids.items, [&](int64_t item) {
    if (!decode_context(tables, grids, item, streams[item])) whole = false;
  });
  return whole;
}

}  // namespace

PYBIND11_MODULE(_coding, module) {
  define_twins<HostMemory, Host>(module);
  module.def("check_context_tables", [](const py::dict& named) { coding_tables(named); });
  module.def("write_static", write_static);
  module.def("read_static", read_static, "False if the stream is damaged.");
  module.def("write_context", write_context);
  module.def("read_context", read_context, "False if a stream is damaged.");
}

}  // namespace mscn::bindings
