// The 32 lanes of a warp, which run one chain together. See warp_writer.py.
#define ACROSS(index, count) _Pragma("unroll 1") for (u32 index = Runner::lane(); index < count; index += 32)
#define IN_A_LANE(index, count) if (const u32 index = Runner::lane(); index < count)

template <> struct Lanes<32> {
  static constexpr u32 ALL = ~0u;
  static constexpr i32 COUNT = 32;
  // Read anew at each use. Else the compiler keeps every address that follows from it in a register, and others spill.
  FUNCTION u32 lane() {
    u32 own = threadIdx.x % 32;
#ifdef __CUDACC__
    asm volatile("mov.u32 %0, %%laneid;" : "=r"(own));
    __builtin_assume(own < 32);
#endif
    return own;
  }
  FUNCTION void sync() { __syncwarp(); }
  FUNCTION u32 of_first(u32 own) { return __shfl_sync(ALL, own, 0); }
  FUNCTION i32 below(i32 bound) { return op_min(i32(lane()), bound - 1); }
  FUNCTION i32 total(i32 votes) { return op_population_count(votes); }
  FUNCTION i32 rank(i32 votes) { return votes >> lane() & 1 ? total(votes & ~(ALL << lane())) : 1 << 30; }

  // A vote alone would not put the reads before it ahead of the stores after it.
  FUNCTION i32 votes(i32 vote, i32 voters) { return sync(), __ballot_sync(ALL, vote && i32(lane()) < voters); }

  template <class T, class Combine> FUNCTION T combined(T own, Combine combine) {
    _Pragma("unroll") for (int gap = 16; gap; gap /= 2) own = combine(own, T(__shfl_xor_sync(ALL, Wide<T>(own), gap)));
    return own;
  }
};
using Warp = Lanes<32>;

template <class T> FUNCTION void set(T& place, T value) { Warp::sync(), place = value; }

// In units of 1,024 nanoseconds, which wrap.
FUNCTION u32 clock_ticks() {
#ifdef __CUDACC__
  u64 nanoseconds;
  asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(nanoseconds));
#endif
  return Warp::of_first(u32(nanoseconds >> 10));
}
FUNCTION void begin(Progress& progress, const Launch& launch) { set(progress.deadline, clock_ticks() + launch.ticks); }
FUNCTION bool is_late(const Progress& progress) { return i32(clock_ticks() - progress.deadline) >= 0; }

// A function is told the place at which to go on, and returns that at which it paused. Any other number names a loop.
constexpr u32 START = 0, END = 1;
