"""A stand-in for NVIDIA's driver, on which JAX's real CUDA plugin runs the PTX that NVRTC makes of our kernels.

It shows that the results, the launches and the handling of faults are right. It runs no machine code and none of XLA's
own kernels, its warps take turns, and its clock only counts instructions. `make test-gpu` runs its tests.
"""
