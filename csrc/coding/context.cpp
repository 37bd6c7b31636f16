// The context model on CPU threads. A thread takes a row of patches, and stays two behind the row above.
#include <atomic>
#include <thread>
#include <vector>

#include "coding/coding.h"
#include "coding/cpu_teams.h"

namespace mscn::coding {
namespace {

struct alignas(64) Progress {
  std::atomic<int> columns{0};
  int64_t cost = 0;

  void wait_for(int count) const {
    for (int turn = 0; columns.load(std::memory_order_acquire) < count; ++turn) {
      if (turn > 100) std::this_thread::yield();
    }
  }
};

// Adds up visit(model, item, row, column) for each item. A row also waits for all of the row `lanes_of(item)` above it.
template <class Lanes, class Visit>
void for_each_patch(ContextTables& tables, const Grids& grids, int threads, int64_t* totals, Lanes lanes_of,
                    Visit visit) {
  const NarrowLayers narrow(tables, grids);
  int64_t at_once = 0;
  for (int64_t item = 0; item < grids.items; ++item)
    at_once += least(least(lanes_of(item), grids.rows), (grids.columns + 1) / 2);
  threads = int(clamped<int64_t>(at_once, 1, threads));
  const int64_t rows = grids.items * grids.rows, words = (scratch_words(tables) + 31) / 16 * 16;
  std::vector<Progress> progress(rows);  // [row][item], in the order in which they are taken
  std::vector<int32_t> scratches(threads * words);
  std::atomic<int64_t> next_row = 0, next_scratch = 0;
#pragma omp parallel num_threads(threads) if (threads > 1)
  with_best_team([&](auto team) {
    int32_t* const scratch = scratches.data() + next_scratch++ * words;
    for (int64_t job; (job = next_row++) < rows;) {
      const int64_t item = job % grids.items;
      const int row = int(job / grids.items), lanes = lanes_of(item);
      if (row >= lanes) progress[job - lanes * grids.items].wait_for(grids.columns);
      for (int column = 0; column < grids.columns; ++column) {
        if (row) progress[job - grids.items].wait_for(least(column + 2, grids.columns));
        PatchModel<decltype(team)> model(team, tables, grids, item, row, column, {scratch});
        progress[job].cost += visit(model, item, row, column);
        progress[job].columns.store(column + 1, std::memory_order_release);
      }
    }
  });
  if (!totals) return;
  std::fill_n(totals, grids.items, 0);
  for (int64_t job = 0; job < rows; ++job) totals[job % grids.items] += progress[job].cost;
}

int any_number(int64_t) { return INT32_MAX; }

}  // namespace

void quantise_context(ContextTables tables, const Grids& grids, const Search& search, const Records& records,
                      int64_t* totals, int threads) {
  for_each_patch(tables, grids, threads, totals, any_number, [&](auto& model, int64_t item, int, int) {
    return PatchSearch<std::remove_reference_t<decltype(model)>>(model, search, records, item).run();
  });
}

void replay_context(ContextTables tables, const Grids& grids, const Records& records, int64_t* totals, int threads) {
  for_each_patch(tables, grids, threads, totals, any_number,
                 [&](auto& model, int64_t, int, int) { return replay_patch(model, records); });
}

void read_context(ContextTables tables, const Grids& grids, const Reading& reading, int threads) {
  for_each_patch(
      tables, grids, threads, nullptr, [&](int64_t item) { return reading.lanes_of(item); },
      [&](auto& model, int64_t item, int row, int column) {
        return read_patch(model, grids, reading, item, row, column), 0;
      });
}

void write_context(const ContextTables& tables, const Records& records, const Writing& writing,
                   [[maybe_unused]] int threads) {
#pragma omp parallel for schedule(dynamic) \
    num_threads(threads) if (threads > 1 && writing.items * writing.rows * writing.columns > 256)
  for (int64_t job = 0; job < writing.items * writing.most_lanes; ++job) write_lane(tables, records, writing, job);
}

}  // namespace mscn::coding
