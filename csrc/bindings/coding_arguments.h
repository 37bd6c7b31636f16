// Checked arguments for the coding functions. `Memory` says where arrays live, so the CPU and CUDA
// modules take the same arguments and refuse the same mistakes.
#pragma once

#include "bindings/arrays.h"
#include "coding/coding.h"

namespace mscn::bindings {

using namespace mscn::coding;

struct HostMemory {
  static constexpr bool kIsReadable = true;

  static int64_t extent(py::handle object, const char* name, int dimensions, int axis) {
    return bindings::extent(object, name, dimensions, axis);
  }
  template <class T>
  static T* data(py::handle object, const char* name, Shape shape) {
    return bindings::data<T>(object, name, shape);
  }
};

template <class Memory>
struct Arguments {
  template <class T>
  static T* data(py::handle object, const char* name, Shape shape) {
    return Memory::template data<T>(object, name, shape);
  }

  // A [items][codes] array.
  template <class T>
  struct Matrix {
    int64_t items, codes;
    T* values;

    Matrix(py::handle object, const char* name)
        : items(Memory::extent(object, name, 2, 0)),
          codes(Memory::extent(object, name, 2, 1)),
          values(data<T>(object, name, {items, codes})) {}
  };

  static Uniform uniform(py::handle mean, py::handle deviation, int64_t codes, float clip, int bits) {
    require(bits >= 1 && bits <= 8, "bits must be between 1 and 8");
    require(clip > 0 && clip < 1e30f, "clip must be positive and finite");
    return {data<const float>(mean, "mean", {codes}), data<const float>(deviation, "deviation", {codes}), codes, clip,
            1 << bits};
  }

  static StaticTable static_table(py::handle object, int64_t codes) {
    const Matrix<const int32_t> table(object, "table");
    require(table.items == 1 || table.items == codes, "a table needs one row, or one a position");
    require(table.codes >= 2 && table.codes <= 256, "a table needs between 2 and 256 levels");
    return {table.values, table.items, int(table.codes)};
  }

  // The tables whose names begin with `prefix`. One that has a `turn` is as large as that.
  static Plane plane(const py::dict& named, const std::string& prefix, int64_t modes, int64_t codes, bool turns) {
    const auto table = [&](const char* name) { return named[py::str(prefix + name)]; };
    const int64_t size = turns ? Memory::extent(table("turn"), "turn", 2, 0) : codes;
    const int64_t inputs = Memory::extent(table("reduce"), "reduce", 3, 2);
    const int64_t predicted = Memory::extent(table("expand"), "expand", 3, 1);
    const int64_t summary = Memory::extent(table("expand"), "expand", 3, 2);
    require(size <= codes && inputs <= size && predicted <= size && summary <= size,
            "the predictor is larger than the code");
    return {int(size),
            int(inputs),
            int(predicted),
            int(summary),
            data<const int16_t>(table("reduce"), "reduce", {6, summary, inputs}),
            data<const int16_t>(table("expand"), "expand", {modes, predicted, summary}),
            turns ? data<const int16_t>(table("turn"), "turn", {size, size}) : nullptr,
            turns ? data<const int16_t>(table("unturn"), "unturn", {size, size}) : nullptr};
  }

  static ColourTables colour_tables(const py::dict& named, int64_t modes, int64_t codes, const Plane& brightness) {
    const Plane own = plane(named, "colour_", modes, codes, true);
    require(own.size > 0 && own.size % 2 == 0 && own.size + brightness.size == codes &&
                own.size <= 2 * brightness.size && own.inputs % 2 == 0 && own.inputs <= 2 * brightness.inputs,
            "the planes of brightness and of colour do not make up the code");
    const auto halves = [&](const char* name, Shape shape) { return data<const int16_t>(named[name], name, shape); };
    const int16_t* const order = halves("order", {codes});
    std::vector<bool> is_taken(codes);
    for (int k = 0; Memory::kIsReadable && k < codes; ++k) {
      require(order[k] >= 0 && order[k] < codes && !is_taken[order[k]], "the order must name each place once");
      is_taken[order[k]] = true;
    }
    return {own,
            order,
            halves("probes", {kProbes, brightness.summary + own.summary}),
            halves("survey", {kHidden, kProbes}),
            data<const int32_t>(named["survey_bias"], "survey_bias", {2 * modes, kHidden}),
            halves("advice", {kHidden + modes, kHidden})};
  }

  static ContextTables plain_context_tables(const py::dict& named) {
    const int64_t codes = Memory::extent(named["filters"], "filters", 3, 1);
    const int64_t modes = Memory::extent(named["expand"], "expand", 3, 0);
    require(codes >= 1 && codes <= kMostCodes, "the context model takes between 1 and 1024 codes");
    require(modes >= 1 && modes <= kMostModes && (modes & (modes - 1)) == 0, "modes must be a power of two up to 64");
    const bool has_colour = named.contains("order");
    const Plane first = plane(named, "", modes, codes, has_colour);
    const auto words = [&](const char* name, Shape shape) { return data<const int32_t>(named[name], name, shape); };
    const int32_t* const probability = words("probability", {kLogitSteps});
    for (int i = 0; Memory::kIsReadable && i < kLogitSteps; ++i) {
      require(probability[i] >= 1 && probability[i] < 1 << kProbabilityBits, "a probability is 0 or 1");
    }
    return {int(codes),
            int(modes),
            first,
            data<const uint8_t>(named["filters"], "filters", {kFilters, codes, codes}),
            words("mode_logits", {2 * modes + kActivityClasses, modes}),
            words("mode_bias", {modes, kHidden}),
            words("position_bias", {codes, kHidden}),
            words("layer1", {kFeatures, kHidden}),
            words("layer2", {kHidden + 1, kHidden}),
            words("layer3", {kDecisions, kHidden + 1}),
            probability,
            words("cost", {2, kLogitSteps}),
            has_colour ? colour_tables(named, modes, codes, first) : ColourTables{}};
  }

  static ContextTables context_tables(const py::dict& named) {
    ContextTables tables = plain_context_tables(named);
    const int32_t* const words = data<const int32_t>(named["packed"], "packed", {lay_out(tables, nullptr)});
    require(reinterpret_cast<uintptr_t>(words) % 8 == 0, "the packed tables are not aligned");
    lay_out(tables, words);
    for (int k = 0; Memory::kIsReadable && k < 2 * tables.codes; ++k)
      require(uint32_t(tables.packed.places[k]) < uint32_t(tables.codes), "the packed tables are damaged");
    return tables;
  }

  static Grids grids(const ContextTables& t, py::handle steps, py::handle symbols, py::handle modes, py::handle values,
                     py::handle tilts, py::handle levels) {
    const int64_t items = Memory::extent(modes, "modes", 3, 0);
    const int64_t rows = Memory::extent(modes, "modes", 3, 1), columns = Memory::extent(modes, "modes", 3, 2);
    require(rows <= 1 << 12 && columns <= 1 << 12, "a grid has at most 4096 rows and columns");
    return {items,
            int(rows),
            int(columns),
            data<const int32_t>(steps, "steps", {items}),
            data<int16_t>(symbols, "symbols", {items, rows, columns, t.codes}),
            data<uint8_t>(modes, "modes", {items, rows, columns}),
            data<int32_t>(values, "values", {items, rows, columns, t.codes}),
            tilts.is_none() ? nullptr : data<const int32_t>(tilts, "tilts", {items}),
            tilts.is_none() ? nullptr : data<uint8_t>(levels, "levels", {items, rows, columns})};
  }

  static Records records(const ContextTables& t, const Shape& patches, py::handle entries, py::handle lengths) {
    if (entries.is_none()) return {};
    return {reinterpret_cast<uint16_t*>(
                data<int16_t>(entries, "entries", {patches[0], patches[1], patches[2], record_capacity(t), 2})),
            data<int32_t>(lengths, "lengths", patches)};
  }

  static Search search(const ContextTables& t, const Grids& g, py::handle targets, py::handle scales, py::handle wishes,
                       int rounding, int price, int modes, int second_thoughts) {
    require(rounding >= 0 && rounding <= 128 && price >= 0 && price <= 1024, "rounding or price is out of range");
    require(modes >= 1 && second_thoughts >= 0, "modes or second_thoughts is out of range");
    return {data<const float>(targets, "targets", {g.items, g.rows, g.columns, t.codes}),
            data<const float>(scales, "scales", {g.items}),
            rounding,
            price,
            modes,
            second_thoughts,
            g.tilts ? data<const int16_t>(wishes, "wishes", {g.items, g.rows, g.columns}) : nullptr};
  }
};

// The functions that both modules have. `Device` runs them; its constructor takes the call's last
// argument: threads and vectors, or a device and stream.
template <class Memory, class Device>
void define_twins(py::module_& module) {
  using A = Arguments<Memory>;
  using Floats = typename A::template Matrix<const float>;
  using Symbols = typename A::template Matrix<const uint8_t>;
  using Where = typename Device::Where;
  using py::handle;

  module.def("quantise_uniform",
             [](handle values, handle mean, handle deviation, float clip, int bits, handle symbols, Where where) {
               const Floats in(values, "values");
               const Uniform uniform = A::uniform(mean, deviation, in.codes, clip, bits);
               uint8_t* out = A::template data<uint8_t>(symbols, "symbols", {in.items, in.codes});
               Device(where).quantise_uniform(uniform, in.values, in.items, out);
             });
  module.def("dequantise_uniform",
             [](handle symbols, handle mean, handle deviation, float clip, int bits, handle values, Where where) {
               const Symbols in(symbols, "symbols");
               const Uniform uniform = A::uniform(mean, deviation, in.codes, clip, bits);
               float* out = A::template data<float>(values, "values", {in.items, in.codes});
               Device(where).dequantise_uniform(uniform, in.values, in.items, out);
             });
  module.def("sum_moments", [](handle values, handle moments, Where where) {
    const Floats in(values, "values");
    double* out = A::template data<double>(moments, "moments", {2, in.codes});
    Device(where).sum_moments(in.values, in.items, in.codes, out);
  });
  module.def("histogram", [](handle symbols, handle counts, Where where) {
    const Symbols in(symbols, "symbols");
    int64_t* out = A::template data<int64_t>(counts, "counts", {256});
    Device(where).histogram(in.values, in.items * in.codes, out);
  });
  module.def("estimate_static", [](handle symbols, handle costs, handle totals, Where where) {
    const Symbols in(symbols, "symbols");
    const StaticTable table = A::static_table(costs, in.codes);
    int64_t* out = A::template data<int64_t>(totals, "totals", {in.items});
    Device(where).estimate_static(table, in.values, in.items, in.codes, out);
  });
  module.def("quantise_context", [](const py::dict& named, handle steps, handle symbols, handle modes, handle values,
                                    handle tilts, handle levels, handle targets, handle scales, handle wishes,
                                    int rounding, int price, int tried, int second_thoughts, handle entries,
                                    handle lengths, handle totals, Where where) {
    const ContextTables tables = A::context_tables(named);
    const Grids grids = A::grids(tables, steps, symbols, modes, values, tilts, levels);
    const Search search = A::search(tables, grids, targets, scales, wishes, rounding, price, tried, second_thoughts);
    int64_t* out = A::template data<int64_t>(totals, "totals", {grids.items});
    const Records records = A::records(tables, {grids.items, grids.rows, grids.columns}, entries, lengths);
    const auto desks = Device::desks(steps, tables, grids, 0);
    Device(where).quantise_context(tables, grids, search, records, out, desks.second);
  });
  module.def("replay_context",
             [](const py::dict& named, handle steps, handle symbols, handle modes, handle values, handle tilts,
                handle levels, handle entries, handle lengths, handle totals, Where where) {
               const ContextTables tables = A::context_tables(named);
               const Grids grids = A::grids(tables, steps, symbols, modes, values, tilts, levels);
               int64_t* out = A::template data<int64_t>(totals, "totals", {grids.items});
               const Records records = A::records(tables, {grids.items, grids.rows, grids.columns}, entries, lengths);
               const auto desks = Device::desks(steps, tables, grids, 0);
               Device(where).replay_context(tables, grids, records, out, desks.second);
             });
  module.def("write_context", [](const py::dict& named, handle entries, handle lengths, handle totals, handle sizes,
                                 handle ends, handle bytes, Where where) {
    const ContextTables tables = A::context_tables(named);
    Shape patches(3);
    for (int axis = 0; axis < 3; ++axis) patches[axis] = Memory::extent(lengths, "lengths", 3, axis);
    const typename A::template Matrix<int64_t> out(sizes, "sizes");
    require(!entries.is_none() && out.items == patches[0] && out.codes >= 1 && out.codes <= kMostLanes,
            "sizes must be [items, 1 to 16 lanes]");
    const Records records = A::records(tables, patches, entries, lengths);
    Writing writing{out.items,
                    int(patches[1]),
                    int(patches[2]),
                    int(out.codes),
                    A::template data<const int64_t>(totals, "totals", {out.items}),
                    out.values,
                    nullptr,
                    nullptr,
                    0};
    if (!bytes.is_none()) {
      writing.ends = A::template data<const int64_t>(ends, "ends", {out.items, out.codes});
      writing.byte_count = Memory::extent(bytes, "bytes", 1, 0);
      writing.bytes = A::template data<uint8_t>(bytes, "bytes", {writing.byte_count});
    }
    Device(where).write_context(tables, records, writing);
  });
  module.def("read_context", [](const py::dict& named, handle steps, handle symbols, handle modes, handle values,
                                handle tilts, handle levels, handle bytes, int fewest_lanes, handle lane_counts,
                                handle lanes, Where where) {
    const ContextTables tables = A::context_tables(named);
    const Grids grids = A::grids(tables, steps, symbols, modes, values, tilts, levels);
    const int64_t count = Memory::extent(bytes, "bytes", 1, 0), most_lanes = Memory::extent(lanes, "lanes", 3, 1);
    require(fewest_lanes >= 1 && fewest_lanes <= most_lanes && most_lanes <= kMostLanes, "there must be 1 to 16 lanes");
    const Reading reading{
        A::template data<const uint8_t>(bytes, "bytes", {count}),
        count,
        fewest_lanes,
        int(most_lanes),
        A::template data<const int32_t>(lane_counts, "lane_counts", {grids.items}),
        reinterpret_cast<Lane*>(A::template data<int64_t>(lanes, "lanes", {grids.items, most_lanes, 4}))};
    const auto desks = Device::desks(steps, tables, grids, reading.most_lanes);
    Device(where).read_context(tables, grids, reading, desks.second);
  });
}

}  // namespace mscn::bindings
