#include "cuda/coding.h"
#include "cuda/launch.cuh"

namespace mscn::cuda {
namespace {

__global__ void empty_kernel() {}

}  // namespace

// cudaSetDevice opens a context, so it is never called for a device that is current already.
Queue::Queue(int device, uintptr_t stream) : device_(device), stream_(stream) {
  check(cudaGetDevice(&previous_device_));
  if (device_ != previous_device_) check(cudaSetDevice(device_));
}

Queue::~Queue() {
  if (device_ != previous_device_) cudaSetDevice(previous_device_);
}

// All kernels are built for the same architectures, so one stands for all.
void Queue::probe() const {
  cudaFuncAttributes attributes;
  check(cudaFuncGetAttributes(&attributes, empty_kernel));
}

}  // namespace mscn::cuda
