"""The sampler's trace, printed as C++ and called as one kernel on a CPU or a CUDA GPU."""
