// mscn_fast._coding: quantisers, statistics and the entropy coder on the CPU.
#include <pybind11/stl.h>

#include "bindings/coding_arguments.h"

namespace mscn::bindings {
namespace {

using A = Arguments<HostMemory>;

// Holds the GIL released for as long as it lives.
class Host {
 public:
  using Where = std::pair<int, int>;  // threads, and the most bits of a vector
  explicit Host(Where where) : cpu_{std::max(1, where.first), where.second} {}

  // Threads have desks of their own.
  static std::pair<py::object, char*> desks(py::handle, const ContextTables&, const Grids&, int) { return {}; }

  static constexpr auto quantise_uniform = coding::quantise_uniform;
  static constexpr auto dequantise_uniform = coding::dequantise_uniform;
  static constexpr auto sum_moments = coding::sum_moments;
  static constexpr auto histogram = coding::histogram;
  static constexpr auto estimate_static = coding::estimate_static;

  void quantise_context(const ContextTables& tables, const Grids& grids, const Search& search, const Records& records,
                        int64_t* totals, char*) const {
    coding::quantise_context(tables, grids, search, records, totals, cpu_);
  }
  void replay_context(const ContextTables& tables, const Grids& grids, const Records& records, int64_t* totals,
                      char*) const {
    coding::replay_context(tables, grids, records, totals, cpu_);
  }
  void write_context(const ContextTables& tables, const Records& records, const Writing& writing) const {
    coding::write_context(tables, records, writing, cpu_);
  }
  void read_context(const ContextTables& tables, const Grids& grids, const Reading& reading, char*) const {
    coding::read_context(tables, grids, reading, cpu_);
  }

 private:
  Cpu cpu_;
  py::gil_scoped_release unlocked_;
};

StaticTable frequencies_of(py::handle object, int64_t codes) {
  const StaticTable table = A::static_table(object, codes);
  require(is_distribution(table), "frequencies must be positive and sum to 32768");
  return table;
}

py::object pack_tables(const py::dict& named) {
  ContextTables tables = A::plain_context_tables(named);
  const int64_t length = lay_out(tables, nullptr);
  py::array_t<int32_t> room = py::module_::import("numpy").attr("zeros")(length + 16, "int32");
  const int64_t start = -reinterpret_cast<uintptr_t>(room.data()) % 64 / sizeof(int32_t);  // at a cache line
  pack(tables, room.mutable_data() + start);
  return room[py::slice(start, start + length, 1)];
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
  module.def("pack_context_tables", pack_tables, "Checks them, and gives the table that is named `packed`.");
  module.def("write_static", write_static);
  module.def("read_static", read_static, "False if the stream is damaged.");
}

}  // namespace mscn::bindings
