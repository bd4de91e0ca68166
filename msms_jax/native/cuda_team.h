// A block runs one chain whose loop has independent turns, such as a ladder with its replicas. Each warp takes turns.
// The block's first thread also runs all that lies between two such loops, while the others wait.
static __shared__ bool has_turns;
static __shared__ u32 unclaimed;

FUNCTION u32 next_turn() {
  if (TURNS == TEAM) return TURNS;
  return Lanes<32>::of_first(Lanes<32>::lane() ? 0 : atomicAdd(&unclaimed, 1));
}

// The bounds keep each thread to the registers with which about 16 warps fit in a multiprocessor.
extern "C" __global__ void __launch_bounds__(32 * TEAM, TEAM < 16 ? 16 / TEAM : 1)
    chains(const __grid_constant__ Arguments<BUFFERS> arguments, Work* scratch) {
  const u32 warp = Lanes<32>::of_first(threadIdx.x / 32);
  Work* const work = scratch + blockIdx.x;
  for (bool resumes = false;; resumes = true) {
    if (threadIdx.x == 0) has_turns = lead(arguments, blockIdx.x, work, resumes), unclaimed = TEAM;
    __syncthreads();
    if (!has_turns) return;
    for (u32 turn = warp; turn < TURNS; turn = next_turn()) take_turn(arguments, blockIdx.x, work, work->own + warp, turn);
    __syncthreads();
  }
}
