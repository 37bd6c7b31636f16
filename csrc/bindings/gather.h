// The same cells of many arrays, for a training batch.
#pragma once

#include <algorithm>
#include <cstring>

#include "bindings/arrays.h"

namespace mscn::bindings {

template <int kBytes>
void copy_cells(const char* source, const int64_t* places, int64_t count, int64_t any_bytes, char* target) {
  const int64_t bytes = kBytes ? kBytes : any_bytes;
  for (int64_t i = 0; i < count; ++i) std::memcpy(target + i * bytes, source + places[i] * bytes, bytes);
}

// From contiguous arrays [..., C] of numbers, of one shape and type: [arrays, places, C], or None for any others.
// Each array takes the row of `places` that `choices` names.
inline py::object gather(const py::list& arrays, py::object places, py::object choices) {
  const int64_t signals = py::len(arrays), rows = extent(places, "places", 2, 0),
                count = extent(places, "places", 2, 1);
  const int64_t *all = data<const int64_t>(places, "places", {rows, count}),
                *chosen = data<const int64_t>(choices, "choices", {signals});
  if (!signals || !py::isinstance<py::array>(arrays[0])) return py::none();
  const py::array first = arrays[0];
  if (!first.ndim() || !first.size() || !std::strchr("biuf", first.dtype().kind())) return py::none();
  std::vector<const char*> sources;
  for (const py::handle object : arrays) {
    if (!py::isinstance<py::array>(object)) return py::none();
    const auto array = py::reinterpret_borrow<py::array>(object);
    const bool is_alike =
        std::equal(first.shape(), first.shape() + first.ndim(), array.shape(), array.shape() + array.ndim()) &&
        array.dtype().equal(first.dtype());
    if (!is_alike || !(array.flags() & py::array::c_style)) return py::none();
    sources.push_back(static_cast<const char*>(array.data()));
  }
  const int64_t channels = first.shape(first.ndim() - 1), bytes = channels * first.itemsize();
  const auto are_below = [](const int64_t* numbers, int64_t length, int64_t end) {
    return std::all_of(numbers, numbers + length, [end](int64_t number) { return number >= 0 && number < end; });
  };
  require(are_below(all, rows * count, first.size() / channels) && are_below(chosen, signals, rows),
          "a place or a choice is out of range");
  const auto copy = bytes == 1   ? copy_cells<1>
                    : bytes == 3 ? copy_cells<3>
                    : bytes == 4 ? copy_cells<4>
                    : bytes == 8 ? copy_cells<8>
                                 : copy_cells<0>;
  py::array cells(first.dtype(), Shape{signals, count, channels});
  for (int64_t i = 0; i < signals; ++i) {
    copy(sources[i], all + chosen[i] * count, count, bytes,
         static_cast<char*>(cells.mutable_data()) + i * count * bytes);
  }
  return std::move(cells);
}

}  // namespace mscn::bindings
