// libFuzzer harness for both entropy decoders. The first four bytes choose tables, grid, tilt and step size.
#include <cstdlib>

#include "../native/owned_streams.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const RandomTables models[] = {{8, 7, 8, 4},          {6, 6, 6, 64, true},       {1, 0, 0, 1},
                                        {19, 17, 7, 2, true},  {22, 16, 16, 4, false, 6}, {12, 4, 3, 64, true, 8},
                                        {3, 1, 1, 1, true, 2}, {70, 33, 9, 32, false, 4}};
  if (size < 4) return 0;
  const ContextTables& tables = models[data[0] % std::size(models)].tables;
  const int rows = 1 + data[1] % 4, columns = 1 + data[1] / 4 % 3, step = data[2] << 8 | data[3];
  const std::string_view stream(reinterpret_cast<const char*>(data) + 4, size - 4);

  const Cpu cpu{1, 128 << data[3] % 3};
  const int tilt = data[1] / 32 * 4;
  OwnedGrids read(1, rows, columns, tables.codes, step, tilt), again(1, rows, columns, tables.codes, step, tilt);
  const int lanes = rows > 1 && data[1] & 16 ? 2 : 1;
  const int64_t first = stream.size() / lanes;
  OwnedStreams hostile{lanes, {first, int64_t(stream.size()) - first}, {stream.begin(), stream.end()}};
  hostile.sizes.resize(lanes);
  hostile.read_by([&](const Reading& reading) { read_context(tables, read.grids, reading, cpu); });
  // Whatever came out of a bad stream must itself survive a round trip.
  OwnedRecords owned(tables, read);
  replay_context(tables, read.grids, owned.records, owned.totals.data(), cpu);
  const auto written =
      OwnedStreams::written(read.grids, owned, lanes, [&](auto... given) { write_context(tables, given..., cpu); });
  const bool is_whole =
      written.read_by([&](const Reading& reading) { read_context(tables, again.grids, reading, cpu); });
  if (!is_whole || !(again == read)) std::abort();

  const int levels = 2 + data[2] % 255;
  std::vector<int32_t> frequencies(levels, 1 + data[3] / 2);
  frequencies[data[0] % levels] += 32768 - levels * frequencies[0];
  std::vector<uint8_t> symbols(rows * columns);
  const StaticTable table{frequencies.data(), 1, levels};
  if (decode_static(table, stream, rows, columns, symbols.data()) &&
      encode_static(table, symbols.data(), rows, columns) != stream)
    std::abort();
  return 0;
}
