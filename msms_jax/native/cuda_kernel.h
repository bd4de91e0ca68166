// One thread runs one chain, in scratch space of its own. Only the first `lanes` threads of each warp have a chain.
extern "C" __global__ void __launch_bounds__(64, 1)
    chains(const __grid_constant__ Arguments<BUFFERS> arguments, Work* scratch, i64 count, i32 lanes) {
  const i64 thread = i64(blockIdx.x) * blockDim.x + threadIdx.x, lane = thread % 32;
  const i64 number = thread / 32 * lanes + lane;
  if (lane < lanes && number < count) chain(arguments, number, scratch + number);
}
