// A block runs one chain whose loop has independent turns, such as a ladder with its replicas. Each warp takes turns.
// The first also runs `chain`, which pauses at each such loop. For the whole team, `work->progress.turn` is the next.
static __shared__ u32 paused_threads;

FUNCTION u32 next_turn(Work* work) {
  if (TURNS == TEAM) return TURNS;
  return Warp::of_first(Warp::lane() ? 0 : atomicAdd(&work->progress.turn, 1));
}

FUNCTION void take_turns(const Arguments<BUFFERS>& arguments, Work* work, Own* own) {
  while (own->progress.turn < TURNS) {
    const u32 place = take_turn(arguments, blockIdx.x, work, own, own->progress.turn, own->progress.place);
    set(own->progress.place, place == END ? START : place);
    if (place != END) return (void)atomicAdd(&paused_threads, 1);
    set(own->progress.turn, next_turn(work));
  }
}

// The bounds keep each thread to the registers with which about 16 warps fit in a multiprocessor.
extern "C" __global__ void __launch_bounds__(32 * TEAM, TEAM < 16 ? 16 / TEAM : 1)
    chains(const __grid_constant__ Arguments<BUFFERS> arguments, Work* scratch, const Launch launch) {
  const u32 warp = Warp::of_first(threadIdx.x / 32);
  Work* const work = scratch + blockIdx.x;
  Own* const own = work->own + warp;
  if (threadIdx.x == 0) paused_threads = 0;
  if (launch.number == 0) own->progress.turn = TURNS, own->progress.place = work->progress.place = START;
  begin(own->progress, launch);
  __syncthreads();
  while (work->progress.place != END) {
    take_turns(arguments, work, own);
    __syncthreads();
    if (paused_threads) return set(scratch->progress.launches_needed, launch.number + 2);
    if (warp == 0) set(work->progress.place, chain(arguments, blockIdx.x, work, work->progress.place));
    if (warp == 0) set(work->progress.turn, u32(TEAM));
    set(own->progress.turn, warp);
    __syncthreads();
  }
}
