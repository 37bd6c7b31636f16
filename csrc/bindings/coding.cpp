// mscn_fast._coding: quantisers, statistics and the entropy coder on the CPU.
#include <pybind11/stl.h>

#include "bindings/coding_arguments.h"

namespace mscn::bindings {
namespace {

using A = Arguments<HostMemory>;

// Holds the GIL released for as long as it lives.
class Host {
 public:
  using Where = int;  // threads
  explicit Host(int threads) : threads_(threads < 1 ? 1 : threads) {}

  static constexpr auto quantise_uniform = coding::quantise_uniform;
  static constexpr auto dequantise_uniform = coding::dequantise_uniform;
  static constexpr auto sum_moments = coding::sum_moments;
  static constexpr auto histogram = coding::histogram;
  static constexpr auto estimate_static = coding::estimate_static;

  void quantise_context(const ContextTables& tables, const Grids& grids, const Search& search, const Records& records,
                        int64_t* totals) const {
    coding::quantise_context(tables, grids, search, records, totals, threads_);
  }
  void replay_context(const ContextTables& tables, const Grids& grids, const Records& records, int64_t* totals) const {
    coding::replay_context(tables, grids, records, totals, threads_);
  }
  void write_context(const ContextTables& tables, const Records& records, const Writing& writing) const {
    coding::write_context(tables, records, writing, threads_);
  }
  void read_context(const ContextTables& tables, const Grids& grids, const Reading& reading) const {
    coding::read_context(tables, grids, reading, threads_);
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

}  // namespace

PYBIND11_MODULE(_coding, module) {
  define_twins<HostMemory, Host>(module);
  module.def("check_context_tables", [](const py::dict& named) { A::context_tables(named); });
  module.def("write_static", write_static);
  module.def("read_static", read_static, "False if the stream is damaged.");
}

}  // namespace mscn::bindings
