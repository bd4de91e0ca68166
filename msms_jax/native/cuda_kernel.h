// A block is one warp, which runs one chain in scratch space of its own.
extern "C" __global__ void __launch_bounds__(32, 1)
    chains(const __grid_constant__ Arguments<BUFFERS> arguments, Work* scratch, const Launch launch) {
  Work* const work = scratch + blockIdx.x;
  const u32 from = launch.number ? work->progress.place : START;
  if (from == END) return;
  begin(work->progress, launch);
  const u32 place = chain(arguments, blockIdx.x, work, from);
  set(work->progress.place, place);
  if (place != END) scratch->progress.launches_needed = launch.number + 2;
}
