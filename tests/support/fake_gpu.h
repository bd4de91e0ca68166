// Stands in for a GPU and its driver. Each thread is a fibre, which runs on until it must wait for others. So lanes are
// as far apart as CUDA allows them to be, and one that reads or writes too soon gives a wrong result.
// The clock stands still, and stacks are spoilt between two launches.
#include <ucontext.h>

#define __global__
#define __grid_constant__
#define __shared__
#define __launch_bounds__(...)

static struct { u32 x; } blockIdx, threadIdx;
static u32 threads, running;
static struct { ucontext_t context; bool has_ended; u64 offer; char stack[1 << 20]; } fibres[640];
static struct Barrier { u32 arrived, round; } of_block, of_warp[20];
static ucontext_t host;
#define nanoseconds (u64(1) << 40)
extern "C" u32 launches;
u32 launches;

// To the next of the `size` threads that this one is among.
static void give_way(u32 size) {
  const u32 own = threadIdx.x;
  do threadIdx.x = own / size * size + (threadIdx.x + 1) % size;
  while (fibres[threadIdx.x].has_ended);
  swapcontext(&fibres[own].context, &fibres[threadIdx.x].context);
}

static void meet(Barrier& barrier, u32 size) {
  const u32 round = barrier.round;
  if (++barrier.arrived == size) barrier = {0, round + 1};
  while (barrier.round == round) give_way(size);
}

static void __syncthreads() { meet(of_block, threads); }
static void __syncwarp() { meet(of_warp[threadIdx.x / 32], 32); }
static u32 atomicAdd(u32* place, u32 more) { return (*place += more) - more; }

template <class T> static T __shfl_sync(u32, T own, u32 lane) {
  fibres[threadIdx.x].offer = own, __syncwarp();
  own = fibres[threadIdx.x / 32 * 32 + lane].offer, __syncwarp();
  return own;
}
template <class T> static T __shfl_xor_sync(u32 lanes, T own, u32 gap) { return __shfl_sync(lanes, own, threadIdx.x % 32 ^ gap); }

static u32 __ballot_sync(u32, bool vote) {
  u32 votes = 0;
  fibres[threadIdx.x].offer = vote, __syncwarp();
  for (u32 lane = 0; lane < 32; lane++) votes |= fibres[threadIdx.x / 32 * 32 + lane].offer << lane;
  return __syncwarp(), votes;
}

KERNEL

static void** given;

static void run_thread() {
  chains(*(Arguments<BUFFERS>*)given[0], *(Work**)given[1], *(Launch*)given[2]);
  fibres[threadIdx.x].has_ended = true;
  if (--running) give_way(threads);
}

extern "C" int fetch(void* to, const void* from, u64 bytes, void*) { return __builtin_memcpy(to, from, bytes), 0; }
extern "C" int wait_for(void*) { return 0; }

// The last block goes first.
extern "C" int launch_kernel(void* kernel, u32 grid_x, u32 grid_y, u32 grid_z, u32 block_x, u32 block_y, u32 block_z,
                             u32 shared_bytes, void* stream, void** parameters, void** extra) {
  if (kernel != (void*)77 || stream != (void*)88 || extra) return 400;
  if (!grid_x || block_x % 32 || block_x > 640 || grid_y * grid_z * block_y * block_z != 1) return 1;
  given = parameters, launches++;
  for (blockIdx.x = grid_x; blockIdx.x--;) {
    running = threads = block_x;
    for (u32 number = 0; number < threads; number++) {
      auto& [context, has_ended, offer, stack] = fibres[number];
      getcontext(&context), has_ended = false;
      __builtin_memset(stack + sizeof stack - (1 << 16), 0x5a, 1 << 16);
      context.uc_stack.ss_sp = stack, context.uc_stack.ss_size = sizeof stack, context.uc_link = &host;
      makecontext(&context, run_thread, 0);
    }
    swapcontext(&host, &fibres[threadIdx.x = 0].context);
  }
  return 0;
}
