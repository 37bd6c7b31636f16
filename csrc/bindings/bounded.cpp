// mscn_fast._bounded: the correction layer. Every call releases the GIL, and uses one thread.
#include "bounded/bounded.h"

#include <pybind11/stl.h>

#include <optional>

#include "bindings/arrays.h"

namespace mscn::bindings {
namespace {

using namespace bounded;
using Lags = std::array<int64_t, 2>;

Term* terms_of(py::handle terms, int64_t count) {
  return reinterpret_cast<Term*>(data<int32_t>(terms, "terms", {count, 2}));
}

Numbers block_of(py::handle values, const Lags& lags) {
  Numbers block{};
  for (int axis = 0; axis < 3; ++axis) block.lengths[axis] = extent(values, "values", 3, axis);
  block.values = data<int64_t>(values, "values", Shape(block.lengths, block.lengths + 3));
  require(block.lengths[0] && block.lengths[1] && block.lengths[2], "the block is empty");
  require(lags[0] > 0 && lags[1] > 0, "a lag must be positive");
  block.lags[0] = lags[0], block.lags[1] = lags[1];
  return block;
}

template <class Block>
py::bytes run(const Block& block, const std::optional<std::string>& stream, std::string (*write)(const Block&),
              void (*read)(const Block&, std::string_view)) {
  std::string written;
  {
    py::gil_scoped_release released;
    if (stream) {
      read(block, *stream);
    } else {
      written = write(block);
    }
  }
  return written;
}

Numbers planned(py::handle values, int64_t tolerance, int scan, py::handle is_skipped, Lags lags, py::handle weights,
                int weight_bits) {
  Numbers block = block_of(values, lags);
  const auto [depth, height, width] = block.lengths;
  require(tolerance >= 0 && tolerance <= kMostValue, "the tolerance is out of range");
  require(scan >= 0 && scan < kScans && weight_bits >= 4 && weight_bits < 32, "the scan is unknown");
  block.tolerance = tolerance, block.scan = Scan(scan), block.weight_bits = weight_bits;
  block.is_skipped = optional_data<const uint8_t>(is_skipped, "is_skipped", {depth, height, width});
  if (scan == kRaster) block.weights = data<const int32_t>(weights, "weights", {depth, kTaps});
  return block;
}

py::bytes code_numbers(std::optional<std::string> stream, py::handle values, int64_t tolerance, int scan,
                       py::handle is_skipped, Lags lags, py::handle weights, int weight_bits, py::handle terms,
                       py::handle spread, py::handle local_weights) {
  Numbers block = planned(values, tolerance, scan, is_skipped, lags, weights, weight_bits);
  const auto [depth, height, width] = block.lengths;
  block.terms = terms_of(terms, kNumberTerms);
  block.spread = optional_data<const int64_t>(spread, "spread", {height, width});
  block.local_weights = optional_data<const int32_t>(local_weights, "local_weights", {height, width, kTaps});
  return run(block, stream, write_numbers, read_numbers);
}

std::optional<py::bytes> code_quickly(std::optional<std::string> stream, py::handle values, int64_t tolerance, int scan,
                                      py::handle is_skipped, Lags lags, py::handle weights, int weight_bits) {
  const Numbers block = planned(values, tolerance, scan, is_skipped, lags, weights, weight_bits);
  std::string written;
  bool is_whole = true;
  {
    py::gil_scoped_release released;
    stream ? void(is_whole = read_quickly(block, *stream)) : void(written = write_quickly(block));
  }
  return is_whole ? std::optional<py::bytes>(written) : std::nullopt;
}

py::bytes code_bits(std::optional<std::string> stream, py::handle values, py::handle terms) {
  Bits block{};
  for (int axis = 0; axis < 4; ++axis) block.lengths[axis] = extent(values, "values", 4, axis);
  block.values = data<uint8_t>(values, "values", Shape(block.lengths, block.lengths + 4));
  block.terms = terms_of(terms, kBitTerms);
  return run(block, stream, write_bits, read_bits);
}

py::array_t<int64_t> taps_at(py::handle values, Lags lags, py::handle places) {
  const Numbers block = block_of(values, lags);
  const int64_t count = extent(places, "places", 1, 0), width = block.lengths[2], plane = block.lengths[1] * width;
  const int64_t* const flat = data<const int64_t>(places, "places", {count});
  py::array_t<int64_t> rows(Shape{count, kTaps + 1});
  for (int64_t i = 0, *row = rows.mutable_data(); i < count; ++i, row += kTaps + 1) {
    require(flat[i] >= 0 && flat[i] < block.lengths[0] * plane, "a place lies outside the block");
    row[kTaps] = raster_taps(block, flat[i] / plane, flat[i] % plane / width, flat[i] % width, row);
  }
  return rows;
}

}  // namespace

PYBIND11_MODULE(_bounded, module) {
  module.def("code_numbers", code_numbers);
  module.def("code_quickly", code_quickly);
  module.def("code_bits", code_bits);
  module.def("taps_at", taps_at);
  module.attr("MOST_VALUE") = kMostValue;
  module.attr("TAPS") = kTaps;
  module.attr("NUMBER_TERMS") = kNumberTerms;
  module.attr("BIT_TERMS") = kBitTerms;
}

}  // namespace mscn::bindings
