// mscn_fast._cpu: the fused SIREN engine.
#include <pybind11/stl.h>

#include "bindings/arrays.h"
#include "cpu/stacked.h"

namespace mscn::bindings {
namespace {

using namespace mscn::cpu;

using Slots = std::array<py::object, kSlots>;
constexpr const char* kNames[] = {"coords", "first", "hidden", "offsets", "head", "head_bias", "top", "loss_weight"};
constexpr int64_t kWidest = 1 << 16;

const Engine& find_engine(const std::string& name) {
  for (auto engine = runnable_engines(); *engine; ++engine) {
    if (name == (*engine)->name) return **engine;
  }
  throw py::value_error("this CPU cannot run the " + name + " build");
}

void run(const std::string& build, int order, const Slots& values, const Slots& directions, const Slots& gradients,
         py::object result, float omega0, bool bf16, int threads) {
  const Engine& engine = find_engine(build);
  require(order >= 0 && order <= 2, "order must be 0, 1 or 2");
  require(threads >= 1, "threads must be positive");
  const auto length = [&](Slot slot, int dimensions, int axis) {
    return extent(values[slot], kNames[slot], dimensions, axis);
  };
  const int64_t signals = length(kOffsets, 3, 0), depth = length(kOffsets, 3, 1), width = length(kOffsets, 3, 2);
  const int64_t points = length(kCoords, 3, 1), inputs = length(kCoords, 3, 2);
  const bool headed = !values[kHead].is_none();
  const int64_t channels = headed ? length(kHead, 3, 1) : width;
  require(signals > 0 && points > 0, "there must be signals and coordinates");
  for (const int64_t size : {depth, width, inputs, channels}) {
    require(size > 0 && size <= kWidest, "depth, width, inputs and channels must be between 1 and 65536");
  }
  for (int slot = 0; slot < kSlots; ++slot) {
    require(order == 2 || directions[slot].is_none(), "only the curvature pass takes directions");
    require(order > 0 || gradients[slot].is_none(), "the forward pass gives no gradients");
  }

  // The leading axis of a weight or of the coordinates is 1 when all signals share it.
  const auto copies = [&](Slot slot, int dimensions) { return length(slot, dimensions, 0) == 1 ? 1 : signals; };
  const auto operand = [&](Slot slot, Shape shape, Shape derived) {
    Operand made{data<const float>(values[slot], kNames[slot], shape),
                 optional_data<const float>(directions[slot], kNames[slot], derived),
                 optional_data<float>(gradients[slot], kNames[slot], derived), *shape.begin() > 1};
    for (auto size = shape.begin() + 1; size != shape.end(); ++size) made.signal_stride *= *size;
    return made;
  };
  const auto plain = [&](Slot slot, Shape shape) { return operand(slot, shape, shape); };

  Stacked problem{signals, points, inputs, width, depth, channels, {}, nullptr};
  auto& slots = problem.slots;
  slots[kCoords] = operand(kCoords, {copies(kCoords, 3), points, inputs}, {signals, points, inputs});
  slots[kFirst] = plain(kFirst, {copies(kFirst, 3), width, inputs});
  slots[kOffsets] = plain(kOffsets, {signals, depth, width});
  if (depth > 1) slots[kHidden] = plain(kHidden, {copies(kHidden, 4), depth - 1, width, width});
  if (headed) slots[kHead] = plain(kHead, {copies(kHead, 3), channels, width});
  if (headed) slots[kHeadBias] = plain(kHeadBias, {signals, channels});
  if (order > 0 || !values[kTop].is_none()) slots[kTop] = plain(kTop, {signals, points, channels});
  if (order > 0 && !values[kLossWeight].is_none()) slots[kLossWeight] = plain(kLossWeight, {signals});
  if (order == 0) {
    problem.result = slots[kTop].value ? data<float>(result, "result", {signals})
                                       : data<float>(result, "result", {signals, points, channels});
  }
  py::gil_scoped_release unlocked;
  if (!problem.run(engine, Pass(order), omega0, bf16, threads)) throw std::bad_alloc();
}

py::tuple sincos(const std::string& build, py::object angles, bool coarse) {
  const int64_t count = extent(angles, "angles", 1, 0);
  py::array_t<float> sines(count), cosines(count);
  find_engine(build).sincos(data<const float>(angles, "angles", {count}), count, coarse, sines.mutable_data(),
                            cosines.mutable_data());
  return py::make_tuple(sines, cosines);
}

double spin(const std::string& build, int64_t rounds, bool bf16, int threads) {
  const Engine& engine = find_engine(build);
  require(threads >= 1, "threads must be positive");
  py::gil_scoped_release unlocked;
  double flops = 0;
#pragma omp parallel num_threads(threads) reduction(+ : flops)
  flops += engine.spin(rounds, bf16);
  return flops;
}

py::dict builds() {
  py::dict found;
  for (auto engine = runnable_engines(); *engine; ++engine) found[(*engine)->name] = (*engine)->rounds_to_bf16;
  return found;
}

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  module.def("builds", builds, "The builds that this CPU runs, fastest first, and whether each rounds to bf16.");
  module.def("run", run, "One pass: order 0 is forward, 1 the gradient, 2 the curvature.");
  module.def("sincos", sincos, "The engine's sine and cosine.");
  module.def("spin", spin, "Multiply-adds from registers on every thread; returns how many FLOPs were done.");
}

}  // namespace mscn::bindings
