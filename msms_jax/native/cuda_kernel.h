// A block is one warp, which runs one chain in scratch space of its own.
extern "C" __global__ void __launch_bounds__(32, 1) chains(const __grid_constant__ Arguments<BUFFERS> arguments, Work* scratch) {
  chain(arguments, blockIdx.x, scratch + blockIdx.x);
}
