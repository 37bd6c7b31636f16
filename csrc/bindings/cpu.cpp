// mscn_fast._cpu: the fused SIREN engine.
#include <pybind11/stl.h>

#include <algorithm>
#include <array>
#include <functional>
#include <numeric>

#include "bindings/arrays.h"
#include "bindings/gather.h"
#include "cpu/operands.h"

#if defined(_OPENMP)
#include <omp.h>
#endif

namespace mscn::bindings {
namespace {

using namespace mscn::cpu;

using Slots = std::vector<py::object>;
constexpr const char* kNames[] = {"coords", "shifts", "scales", "head", "head_bias", "targets", "cotangent", "a layer"};
constexpr int64_t kWidest = 1 << 16;

int64_t product_of(const Shape& shape) {
  return std::accumulate(shape.begin(), shape.end(), int64_t{1}, std::multiplies<>());
}

const Engine& find_engine(const std::string& name) {
  for (auto engine = runnable_engines(); *engine; ++engine) {
    if (name == (*engine)->name) return **engine;
  }
  throw py::value_error("this CPU cannot run the " + name + " build");
}

Operands read_operands(int order, const Slots& values, const Slots& directions, const Slots& gradients, bool is_jet) {
  require(order >= 0 && order <= 2, "order must be 0, 1 or 2");
  const int count = int(values.size()), depth = (count - kWeights) / 2;
  require(depth > 0 && count == kWeights + 2 * depth, "there must be a weight and a bias for each of some layers");
  require(directions.size() == values.size() && gradients.size() == values.size(), "the slots must pair off");
  for (int slot = 0; slot < count; ++slot) {
    require(order == 2 || directions[slot].is_none(), "only the curvature pass takes directions");
    require(order > 0 || gradients[slot].is_none(), "the forward pass gives no gradients");
  }
  const auto name = [](int slot) { return kNames[std::min(slot, int{kWeights})]; };
  const auto shape_of = [&](int slot, size_t fewest_axes) {
    if (!py::isinstance<py::array>(values[slot])) throw py::type_error(std::string(name(slot)) + " must be an array");
    const auto array = py::reinterpret_borrow<py::array>(values[slot]);
    require(size_t(array.ndim()) >= fewest_axes, "an array has too few dimensions");
    return Shape(array.shape(), array.shape() + array.ndim());
  };
  const auto rows_of = [&](int slot) { return shape_of(slot, 2).end()[-2]; };

  const Shape shifts = shape_of(kShifts, 2);
  const bool headed = !values[kHead].is_none();
  Operands problem{shifts[0], rows_of(kCoords), {shape_of(kCoords, 2).back()}, std::vector<Operand>(count), nullptr};
  const int64_t signals = problem.signals, points = problem.points;
  Shape& sizes = problem.sizes;
  for (int l = 0; l < depth; ++l) sizes.push_back(rows_of(kWeights + l));
  const int64_t units = std::accumulate(sizes.begin() + 1, sizes.end(), int64_t{0});
  if (headed) sizes.push_back(rows_of(kHead));
  require(signals > 0 && points > 0, "there must be signals and coordinates");
  require(product_of(shifts) == signals * units, "there must be a shift for each unit");
  for (const int64_t size : sizes) require(size > 0 && size <= kWidest, "each width must be between 1 and 65536");

  enum Axis { kAlwaysOwn, kValueMayBeShared, kAllMayBeShared };
  // `shape` is one signal's.
  const auto bind = [&](int slot, Axis axis, const Shape& shape) {
    Shape own{signals};
    own.insert(own.end(), shape.begin(), shape.end());
    const bool shared = axis != kAlwaysOwn && shape_of(slot, 0).size() == shape.size();
    const Shape& derived = shared && axis == kAllMayBeShared ? shape : own;
    problem.slots[slot] = {data<const float>(values[slot], name(slot), shared ? shape : own),
                           optional_data<const float>(directions[slot], name(slot), derived),
                           optional_data<float>(gradients[slot], name(slot), derived), shared ? 0 : product_of(shape)};
  };
  bind(kCoords, kValueMayBeShared, {points, sizes[0]});
  bind(kShifts, kAlwaysOwn, Shape(shifts.begin() + 1, shifts.end()));
  if (!values[kScales].is_none()) bind(kScales, kAlwaysOwn, Shape(shifts.begin() + 1, shifts.end()));
  for (int l = 0; l < depth; ++l) {
    bind(kWeights + l, kAllMayBeShared, {sizes[l + 1], sizes[l]});
    bind(kWeights + depth + l, kValueMayBeShared, {sizes[l + 1]});
  }
  const int64_t channels = sizes.back();
  problem.is_jet = is_jet;
  require(!is_jet || (order < 2 && headed && sizes[0] <= kMostJetAxes && values[kScales].is_none() &&
                      values[kTargets].is_none()),
          "a jet takes a head and few inputs, and no scales, targets or curvature pass");
  if (headed) bind(kHead, kAllMayBeShared, {channels, sizes[depth]});
  if (headed) bind(kHeadBias, kValueMayBeShared, {channels});
  const bool has_targets = !values[kTargets].is_none();
  if (has_targets) bind(kTargets, kAlwaysOwn, {points, channels});
  if (order > 0 && !(has_targets && values[kCotangent].is_none())) {
    bind(kCotangent, kAlwaysOwn, has_targets ? Shape{} : Shape{points, problem.output_width()});
  }
  return problem;
}

// An array or None, and whether an earlier pass has filled it.
using Store = std::pair<py::object, bool>;

Kept read_kept(const Store& store) {
  const auto& [array, is_filled] = store;
  if (array.is_none()) return {};
  const int64_t size = extent(array, "a kept array", 1, 0);
  float* numbers = data<float>(array, "a kept array", {size});
  require(reinterpret_cast<uintptr_t>(numbers) % 64 == 0, "a kept array must start at a multiple of 64 bytes");
  return {numbers, size, is_filled};
}

bool run(const std::string& build, int order, const Slots& values, const Slots& directions, const Slots& gradients,
         py::object result, float omega0, bool bf16, int threads, const std::array<Store, 3>& kept, bool pools_shifts,
         const std::vector<std::pair<int, float>>& activations, bool is_jet) {
  const Engine& engine = find_engine(build);
  require(threads >= 1, "threads must be positive");
  Operands operands = read_operands(order, values, directions, gradients, is_jet);
  require(activations.empty() || kWeights + 2 * activations.size() == values.size(), "each layer takes an activation");
  for (const auto& [number, parameter] : activations) {
    require(number >= 0 && number < int(Function::kCount), "an activation is unknown");
    operands.activations.push_back({Function(number), parameter});
  }
  const bool has_targets = operands.slots[kTargets].value;
  if (order == 0 || !result.is_none()) {
    require(order == 0 || (order == 1 && has_targets), "this pass gives no result");
    const Shape outputs{operands.signals, operands.points, operands.output_width()};
    operands.result = data<float>(result, "result", has_targets ? Shape{operands.signals} : outputs);
  }
  operands.angles = read_kept(kept[0]);
  operands.adjoints = read_kept(kept[1]);
  operands.tangents = read_kept(kept[2]);
  operands.pools_shifts = pools_shifts;
  py::gil_scoped_release unlocked;
  const Outcome outcome = operands.as_problem(Pass(order), omega0, bf16, threads, engine.run);
  if (outcome == Outcome::kOutOfMemory) throw std::bad_alloc();
  return outcome == Outcome::kDone;
}

py::tuple kept_sizes(const std::string& build, const Slots& values) {
  const Slots nothing(values.size(), py::none());
  const KeptSizes sizes = read_operands(0, values, nothing, nothing, false)
                              .as_problem(Pass::kForward, 1, false, 1, find_engine(build).kept_sizes);
  return py::make_tuple(sizes.angles, sizes.adjoints);
}

py::tuple sincos(const std::string& build, py::object angles, bool coarse) {
  const int64_t count = extent(angles, "angles", 1, 0);
  py::array_t<float> sines(count), cosines(count);
  find_engine(build).sincos(data<const float>(angles, "angles", {count}), count, coarse, sines.mutable_data(),
                            cosines.mutable_data());
  return py::make_tuple(sines, cosines);
}

void filter(const std::string& build, const Slots& kernels, const Slots& biases, py::object place, py::object hints,
            py::object steps, py::object pixels, py::object filtered, int threads) {
  const Engine& engine = find_engine(build);
  const int64_t items = extent(hints, "hints", 4, 0), rows = extent(hints, "hints", 4, 1),
                columns = extent(hints, "hints", 4, 2), features = extent(hints, "hints", 4, 3),
                cell = extent(place, "place", 3, 0), channels = extent(pixels, "pixels", 4, 3);
  const int blocks = (int(kernels.size()) - 6) / 2;
  require(blocks >= 1 && blocks <= kMostFilterBlocks && int(kernels.size()) == 6 + 2 * blocks &&
              biases.size() == kernels.size(),
          "there must be a kernel and a bias for each of the filter's convolutions");
  require(threads >= 1 && items >= 1 && cell % 2 == 0,
          "the filter needs a thread, a picture, and patches of 4n pixels");
  for (const int64_t length : {2 * cell * rows, 2 * cell * columns})
    require(length >= 1 && length <= kWidest, "a picture's sides must be between 1 and 65536");
  require(features >= 1 && features <= 128 && channels >= 1 && channels <= 64, "the filter is too wide");
  std::vector<Shape> shapes = {{6, 6, channels, features}};
  shapes.insert(shapes.end(), 2, {3, 3, features, features});
  shapes.push_back({2, 2, features, 2 * features});
  shapes.insert(shapes.end(), 2 * blocks, {3, 3, 2 * features, 2 * features});
  shapes.push_back({1, 1, 2 * features, 4 * features});
  shapes.push_back({3, 3, features, 4 * channels});
  std::vector<const float*> kernel_data, bias_data;
  for (size_t l = 0; l < shapes.size(); ++l) {
    kernel_data.push_back(data<const float>(kernels[l], "a kernel", shapes[l]));
    bias_data.push_back(data<const float>(biases[l], "a bias", {shapes[l].back()}));
  }
  const Shape picture{items, 2 * cell * rows, 2 * cell * columns, channels};
  const bool gives_levels = py::isinstance<py::array_t<uint8_t>>(filtered);
  const Filter job{items,
                   int(picture[1]),
                   int(picture[2]),
                   int(channels),
                   int(2 * cell),
                   int(features),
                   blocks,
                   threads,
                   kernel_data.data(),
                   bias_data.data(),
                   data<const float>(place, "place", {cell, cell, features}),
                   data<const float>(hints, "hints", {items, rows, columns, features}),
                   data<const float>(steps, "steps", {items}),
                   data<const float>(pixels, "pixels", picture),
                   gives_levels ? nullptr : data<float>(filtered, "filtered", picture),
                   gives_levels ? data<uint8_t>(filtered, "filtered", picture) : nullptr};
  py::gil_scoped_release unlocked;
  if (engine.filter(job) == Outcome::kOutOfMemory) throw std::bad_alloc();
}

// With `gradients`, the `sines` and `rows` are read as their adjoints.
void jacobian(const std::string& build, py::object coords, py::object slots, const Slots& layers, float omega0,
              int threads, py::object sines, py::object rows, const Slots& gradients, py::object mix, py::object shifts,
              py::object wanted, py::object gram, int group) {
  const Engine& engine = find_engine(build);
  const int depth = int(layers.size()) / 2;
  require(depth > 0 && layers.size() % 2, "there must be a weight and a bias for each of some layers, and a head");
  const int64_t signals = extent(coords, "coords", 3, 0), points = extent(coords, "coords", 3, 1),
                inputs = extent(coords, "coords", 3, 2), channels = extent(layers[depth], "the head", 2, 0),
                width = extent(layers[depth], "the head", 2, 1), count = extent(slots, "slots", 1, 0);
  for (const int64_t size : {inputs, width, channels, count, int64_t{group}})
    require(size > 0 && size <= kWidest, "each width, the slots and the group must be between 1 and 65536");
  require(threads >= 1 && signals > 0 && points > 0 && points % group == 0, "there must be whole groups of points");
  const bool has_gram = !gram.is_none(), has_gradients = !gradients.empty();
  require(has_gram ? !has_gradients : signals == 1 && group == 1, "signals and groups go with a gram alone");
  require(!has_gradients || gradients.size() == layers.size(), "each layer takes a gradient");
  const int64_t* places = data<const int64_t>(slots, "slots", {count});
  require(places[0] >= 0 && places[count - 1] < depth * width &&
              std::adjacent_find(places, places + count, std::greater_equal<>()) == places + count,
          "the slots must rise, and lie within the network");
  std::vector<const float*> values;
  std::vector<float*> sums;
  for (int l = 0; l <= 2 * depth; ++l) {
    const Shape shape = l > depth ? Shape{width} : Shape{l == depth ? channels : width, l ? width : inputs};
    values.push_back(data<const float>(layers[l], "a layer", shape));
    if (has_gradients) sums.push_back(data<float>(gradients[l], "a gradient", shape));
  }
  const bool writes = !has_gram && !has_gradients;
  const Shape of_sines{points, width}, of_rows{points * channels, count};
  const Jacobian job{signals,
                     points,
                     int(inputs),
                     int(width),
                     depth,
                     int(channels),
                     int(count),
                     group,
                     threads,
                     omega0,
                     values.data(),
                     values.data() + depth + 1,
                     places,
                     data<const float>(coords, "coords", {signals, points, inputs}),
                     optional_data<const float>(shifts, "shifts", {signals, depth, width}),
                     has_gram ? data<const float>(mix, "mix", {signals, points, channels}) : nullptr,
                     has_gram ? data<const float>(wanted, "wanted", {signals, points / group}) : nullptr,
                     optional_data<float>(gram, "gram", {signals, count + 1, count + 1}),
                     writes ? data<float>(sines, "sines", of_sines) : nullptr,
                     writes ? data<float>(rows, "rows", of_rows) : nullptr,
                     has_gradients ? data<const float>(sines, "sines", of_sines) : nullptr,
                     has_gradients ? data<const float>(rows, "rows", of_rows) : nullptr,
                     has_gradients ? sums.data() : nullptr};
  py::gil_scoped_release unlocked;
  if (engine.jacobian(job) == Outcome::kOutOfMemory) throw std::bad_alloc();
}

int most_threads() {
#if defined(_OPENMP)
  return omp_get_max_threads();
#else
  return 1;
#endif
}

bool is_amd() {
#if defined(__x86_64__)
  return __builtin_cpu_is("amd");
#else
  return false;
#endif
}

py::dict builds() {
  py::dict found;
  for (auto engine = runnable_engines(); *engine; ++engine) found[(*engine)->name] = (*engine)->rounds_to_bf16;
  return found;
}

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  module.def("builds", builds, "The builds that this CPU runs, fastest first, and whether each rounds to bf16.");
  module.def("most_threads", most_threads, "How many OpenMP would use.");
  module.def("is_amd", is_amd, "Whether AMD made this CPU.");
  module.def("run", run, "One pass: order 0 is forward, 1 the gradient, 2 the curvature. Returns whether it kept.");
  module.def("kept_sizes", kept_sizes, "How many floats hold all the angles, and all the adjoints, worth keeping.");
  module.def("filter", filter, "The codec's border filter.");
  using py::literals::operator""_a;
  module.def("jacobian", jacobian, "The Jacobian by some shifts, its products, or the gradients through it.", "build"_a,
             "coords"_a, "slots"_a, "layers"_a, "omega0"_a, "threads"_a, "sines"_a = py::none(), "rows"_a = py::none(),
             "gradients"_a = Slots{}, "mix"_a = py::none(), "shifts"_a = py::none(), "wanted"_a = py::none(),
             "gram"_a = py::none(), "group"_a = 1);
  module.def("gather", gather, "The same cells of arrays that are alike, or None if they are not.");
  module.def("sincos", sincos, "The engine's sine and cosine.");
}

}  // namespace mscn::bindings
