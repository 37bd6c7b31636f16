// libFuzzer harness for both entropy decoders. The first four bytes choose tables, grid and step size.
#include <cstdlib>

#include "../native/random_tables.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const RandomTables models[] = {{8, 7, 5, 4}, {6, 6, 6, 64, true}, {1, 0, 0, 1}, {19, 17, 7, 2, true}};
  if (size < 4) return 0;
  const ContextTables& tables = models[data[0] % 4].tables;
  const int rows = 1 + data[1] % 2, columns = 1 + data[1] / 2 % 3, step = data[2] << 8 | data[3];
  const std::string_view stream(reinterpret_cast<const char*>(data) + 4, size - 4);

  OwnedGrids read(1, rows, columns, tables.codes, step), again(1, rows, columns, tables.codes, step);
  decode_context(tables, read.grids, 0, stream);
  // Whatever came out of a bad stream must itself survive a round trip.
  for (uint8_t& mode : read.modes) mode %= tables.modes;
  read.modes[0] = 0;
  const std::string written = encode_context(tables, read.grids, 0);
  if (!decode_context(tables, again.grids, 0, written) || !(again == read)) std::abort();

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
