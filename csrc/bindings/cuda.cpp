// mscn_fast._cuda: the coding functions on device tensors. It loads without a driver; only a call needs one.
#include <pybind11/stl.h>

#include <vector>

#include "bindings/coding_arguments.h"
#include "cuda/coding.h"

namespace mscn::bindings {
namespace {

// Any object with __cuda_array_interface__, such as a torch tensor.
struct DeviceMemory {
  static constexpr bool kIsReadable = false;  // so its tables must have been checked on the host

  static py::dict interface(py::handle object, const char* name) {
    if (!py::hasattr(object, "__cuda_array_interface__"))
      throw py::type_error(std::string(name) + " must be on the GPU");
    return object.attr("__cuda_array_interface__");
  }

  static int64_t extent(py::handle object, const char* name, int dimensions, int axis) {
    const auto shape = interface(object, name)["shape"].cast<std::vector<int64_t>>();
    if (int(shape.size()) != dimensions)
      throw py::value_error(std::string(name) + " has the wrong number of dimensions");
    return shape[axis];
  }

  template <class T>
  static T* data(py::handle object, const char* name, const Shape& shape) {
    const py::dict array = interface(object, name);
    const py::object type = py::dtype::of<std::remove_const_t<T>>().attr("str");
    if (!type.equal(array["typestr"]) || (array.contains("strides") && !array["strides"].is_none())) {
      throw py::type_error(std::string(name) + " must be a contiguous array of " + type.cast<std::string>());
    }
    if (array["shape"].cast<Shape>() != shape) {
      throw py::value_error(std::string(name) + " has the wrong shape");
    }
    return reinterpret_cast<T*>(array["data"].cast<std::pair<uintptr_t, bool>>().first);
  }
};

struct Device : private py::gil_scoped_release, cuda::Queue {
  using Where = std::pair<int, uintptr_t>;  // device index, stream
  explicit Device(Where where) : cuda::Queue(where.first, where.second) {}

  // Torch's allocator gives them, `like` a tensor of int32. It reuses them only for later work on the same stream.
  static std::pair<py::object, char*> desks(py::handle like, const ContextTables& t, const Grids& grids,
                                            int most_read) {
    const int64_t words = cuda::desk_bytes(t, grids, most_read) / int64_t{sizeof(int32_t)};
    const py::object room = like.attr("new_empty")(words);
    return {room, reinterpret_cast<char*>(DeviceMemory::data<int32_t>(room, "desks", {words}))};
  }
};

}  // namespace

PYBIND11_MODULE(_cuda, module) {
  define_twins<DeviceMemory, Device>(module);
  module.def(
      "probe",
      [](int device) {
        Device({device, 0}).probe();
      },
      "Raises RuntimeError unless the kernels load there.");
}

}  // namespace mscn::bindings
