// Checks at the boundary: the native code trusts every pointer and size that passes here.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <string>
#include <vector>

namespace mscn::bindings {

namespace py = pybind11;

using Shape = std::vector<int64_t>;

inline void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

// The length of one axis of an array that must have `dimensions` of them.
inline int64_t extent(py::handle object, const char* name, int dimensions, int axis) {
  if (!py::isinstance<py::array>(object)) throw py::type_error(std::string(name) + " must be an array");
  const auto array = py::reinterpret_borrow<py::array>(object);
  if (array.ndim() != dimensions) {
    throw py::value_error(std::string(name) + " must have " + std::to_string(dimensions) + " dimensions");
  }
  return array.shape(axis);
}

// The data of a C-contiguous array of exactly this type and shape. A non-const T must be writable.
template <class T>
T* data(py::handle object, const char* name, const Shape& shape) {
  using Element = std::remove_const_t<T>;
  if (!py::isinstance<py::array_t<Element, py::array::c_style>>(object)) {
    throw py::type_error(std::string(name) + " must be a contiguous array of " +
                         std::string(py::str(py::dtype::of<Element>())));
  }
  int axis = 0;
  for (const int64_t length : shape) {
    if (extent(object, name, int(shape.size()), axis) != length) {
      throw py::value_error("axis " + std::to_string(axis) + " of " + name + " must have length " +
                            std::to_string(length));
    }
    ++axis;
  }
  auto array = py::reinterpret_borrow<py::array>(object);
  require(reinterpret_cast<uintptr_t>(array.data()) % alignof(T) == 0, "an array is not aligned");
  if constexpr (std::is_const_v<T>) {
    return static_cast<T*>(array.data());
  } else {
    return static_cast<T*>(array.mutable_data());
  }
}

template <class T>
T* optional_data(py::handle object, const char* name, const Shape& shape) {
  return object.is_none() ? nullptr : data<T>(object, name, shape);
}

}  // namespace mscn::bindings
