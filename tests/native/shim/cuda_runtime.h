// Enough of CUDA to run csrc/cuda on the host, under sanitizers. Every CUDA thread is a real
// thread, and barriers are the only order among them, so a missing one is a data race that the
// thread sanitizer reports. Blocks run one after another.
#pragma once

#include <pthread.h>

#include <cstdint>
#include <cstring>
#include <memory>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(threads)
#define __shared__ static
#define MSCN_DYNAMIC_SHARED(type, name) type* name = reinterpret_cast<type*>(shim::block->memory.get())

struct dim3 {
  unsigned x;
  dim3(unsigned length = 1) : x(length) {}
};
using cudaStream_t = void*;
enum cudaError_t { cudaSuccess, cudaErrorInvalidValue };
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
inline thread_local dim3 threadIdx, blockIdx, gridDim;

namespace shim {

class Barrier {
 public:
  explicit Barrier(unsigned threads = 32) { pthread_barrier_init(&barrier_, nullptr, threads); }
  ~Barrier() { pthread_barrier_destroy(&barrier_); }
  void wait() { pthread_barrier_wait(&barrier_); }

 private:
  pthread_barrier_t barrier_;
};

struct Warp {
  Barrier barrier;
  int64_t lanes[2][32];
};

struct Block {
  Block(unsigned threads, size_t bytes) : barrier(threads), warps(threads / 32), memory(new char[bytes]) {
    std::memset(memory.get(), 0x5a, bytes);  // shared memory starts as rubbish
  }
  Barrier barrier;
  std::vector<Warp> warps;
  std::unique_ptr<char[]> memory;
};

inline thread_local Block* block;
inline thread_local int exchanges;
inline int device;

// Every lane's value. Two buffers take turns, so one barrier an exchange is enough.
inline const int64_t* exchange(int64_t value) {
  Warp& warp = block->warps[threadIdx.x / 32];
  int64_t* lanes = warp.lanes[exchanges++ % 2];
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
  return shim::exchange(value)[threadIdx.x % 32 ^ distance];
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
template <class Kernel>
cudaError_t cudaFuncSetAttribute(Kernel, cudaFuncAttribute, int) {
  return cudaSuccess;
}

template <class... Parameters>
cudaError_t cudaLaunchKernel(void (*kernel)(Parameters...), dim3 grid, dim3 threads, void** arguments, size_t bytes,
                             cudaStream_t) {
  if (!grid.x || !threads.x || threads.x % 32 || threads.x > 1024 || bytes > 64 << 10) return cudaErrorInvalidValue;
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
