// Enough of CUDA to run csrc/cuda on the host, under sanitizers. Every CUDA thread is a real
// thread, and barriers are the only order among them, so a missing one is a data race that the
// thread sanitizer reports. Blocks run one after another.
#pragma once

#include <pthread.h>

#include <array>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <memory>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __grid_constant__
#define __launch_bounds__(...)
#define __shared__ static
#define MSCN_DYNAMIC_SHARED(type, name) type* name = reinterpret_cast<type*>(shim::block->memory.get())

struct dim3 {
  unsigned x;
  dim3(unsigned length = 1) : x(length) {}
};
using cudaStream_t = void*;
enum cudaError_t { cudaSuccess, cudaErrorInvalidValue };
struct alignas(16) int4 {
  int x, y, z, w;
};
inline thread_local dim3 threadIdx, blockIdx, gridDim;

namespace shim {

class Barrier {
 public:
  explicit Barrier(unsigned threads) { pthread_barrier_init(&barrier_, nullptr, threads); }
  ~Barrier() { pthread_barrier_destroy(&barrier_); }
  void wait() { pthread_barrier_wait(&barrier_); }

 private:
  pthread_barrier_t barrier_;
};

// A warp meets far more often than a block, and sleeping would take most of a test's time.
class BusyBarrier {
 public:
  void wait() {
    const unsigned round = round_.load(std::memory_order_relaxed);
    if (arrivals_.fetch_add(1, std::memory_order_acq_rel) % 32 == 31)
      round_.store(round + 1, std::memory_order_release);
    while (round_.load(std::memory_order_acquire) == round) std::this_thread::yield();
  }

 private:
  std::atomic<unsigned> arrivals_{0}, round_{0};
};

using Offer = std::array<int64_t, 6>;

struct Warp {
  BusyBarrier barrier;
  Offer lanes[2][32];
};

struct Block {
  Block(unsigned threads, size_t bytes) : barrier(threads), warps(threads / 32), memory(new char[bytes]) {
    std::memset(memory.get(), 0x5a, bytes);  // shared memory starts as rubbish
  }
  Barrier barrier;
  std::atomic<int> votes{0};
  std::vector<Warp> warps;
  std::unique_ptr<char[]> memory;
};

inline thread_local Block* block;
inline thread_local int exchanges;
inline int device;

// Every lane's value. Two buffers take turns, so one barrier an exchange is enough.
inline const Offer* exchange(const Offer& value) {
  Warp& warp = block->warps[threadIdx.x / 32];
  Offer* lanes = warp.lanes[exchanges++ % 2];
  lanes[threadIdx.x % 32] = value;
  warp.barrier.wait();
  return lanes;
}

template <class... Parameters, size_t... kIndex>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<kIndex...>) {
  kernel(*static_cast<Parameters*>(arguments[kIndex])...);
}

}  // namespace shim

inline void __syncthreads() { shim::block->barrier.wait(); }
inline void __syncwarp() { shim::block->warps[threadIdx.x / 32].barrier.wait(); }
inline int64_t __shfl_xor_sync(unsigned, int64_t value, int distance) {
  return shim::exchange({value})[threadIdx.x % 32 ^ distance][0];
}
inline unsigned __ballot_sync(unsigned, bool vote) {
  const shim::Offer* const votes = shim::exchange({vote});
  unsigned all = 0;
  for (int lane = 0; lane < 32; ++lane) all |= unsigned(votes[lane][0]) << lane;
  return all;
}
inline int __syncthreads_or(bool vote) {
  const int before = shim::block->votes;
  __syncthreads();
  shim::block->votes += vote;
  __syncthreads();
  const bool any = shim::block->votes != before;
  __syncthreads();
  return any;
}
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline uint32_t __byte_perm(uint32_t x, uint32_t y, unsigned selector) {
  uint32_t result = 0;
  for (int i = 0; i < 4; ++i) result |= uint32_t((uint64_t{y} << 32 | x) >> 8 * (selector >> 4 * i & 7) & 255) << 8 * i;
  return result;
}

// Tensor cores, with the fragments of the PTX manual's "Matrix Fragments for mma.m16n8k32" and "for mma.m8n8k16".
// Lane 4g + t holds columns 4t to 4t + 3 of the left factor's row g, and those rows of the right factor's column g. Its
// further registers hold row g + 8, and the same 16 further along the sum. It gets columns 2t and 2t + 1 of its rows.
template <bool kLeftSigned, bool kRightSigned>
int32_t tile_entry(const shim::Offer* lanes, int row, int column, int length) {
  int32_t sum = 0;
  for (int k = 0; k < length; ++k) {
    const uint8_t a = uint8_t(lanes[row % 8 * 4 + k % 16 / 4][row / 8 + k / 16 * 2] >> k % 4 * 8);
    const uint8_t b = uint8_t(lanes[column * 4 + k % 16 / 4][4 + k / 16] >> k % 4 * 8);
    sum += (kLeftSigned ? int8_t(a) : a) * (kRightSigned ? int8_t(b) : b);
  }
  return sum;
}
template <bool kLeftSigned, bool kRightSigned>
void mma_m16n8k32(int32_t (&c)[4], const uint32_t (&a)[4], const uint32_t (&b)[2]) {
  const shim::Offer* const lanes = shim::exchange({a[0], a[1], a[2], a[3], b[0], b[1]});
  for (int i = 0; i < 4; ++i)
    c[i] +=
        tile_entry<kLeftSigned, kRightSigned>(lanes, threadIdx.x % 32 / 4 + i / 2 * 8, threadIdx.x % 4 * 2 + i % 2, 32);
}
template <bool kLeftSigned, bool kRightSigned>
void mma_m8n8k16(int32_t& c0, int32_t& c1, uint32_t a, uint32_t b) {
  const shim::Offer* const lanes = shim::exchange({a, 0, 0, 0, b});
  c0 += tile_entry<kLeftSigned, kRightSigned>(lanes, threadIdx.x % 32 / 4, threadIdx.x % 4 * 2, 16);
  c1 += tile_entry<kLeftSigned, kRightSigned>(lanes, threadIdx.x % 32 / 4, threadIdx.x % 4 * 2 + 1, 16);
}

template <class T>
T atomicAdd(T* target, T value) {
  return __atomic_fetch_add(target, value, __ATOMIC_RELAXED);
}

inline const char* cudaGetErrorString(cudaError_t) { return "invalid argument"; }
inline cudaError_t cudaGetDevice(int* device) { return *device = shim::device, cudaSuccess; }
inline cudaError_t cudaSetDevice(int device) {
  return device > 1 ? cudaErrorInvalidValue : (shim::device = device, cudaSuccess);
}
inline cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t) {
  return std::memset(memory, value, bytes), cudaSuccess;
}
struct cudaFuncAttributes {};
template <class Kernel>
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, Kernel) {
  return cudaSuccess;
}

template <class... Parameters>
cudaError_t cudaLaunchKernel(void (*kernel)(Parameters...), dim3 grid, dim3 threads, void** arguments, size_t bytes,
                             cudaStream_t) {
  if (!grid.x || !threads.x || threads.x % 32 || threads.x > 1024 || bytes > 48 << 10) return cudaErrorInvalidValue;
  shim::Block block(threads.x, bytes);
  std::vector<std::thread> running;
  for (unsigned thread = 0; thread < threads.x; ++thread) {
    running.emplace_back([&, thread] {
      shim::block = &block;
      threadIdx = thread;
      gridDim = grid;
      for (blockIdx = 0; blockIdx.x < grid.x; ++blockIdx.x) {
        shim::call(kernel, arguments, std::index_sequence_for<Parameters...>{});
        block.barrier.wait();
      }
    });
  }
  for (std::thread& thread : running) thread.join();
  return cudaSuccess;
}
