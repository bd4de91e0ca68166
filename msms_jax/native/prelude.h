// XLA's operations on scalars, for a CPU and for CUDA. Integers wrap, indices clamp, and nothing is undefined.
// No system header or maths library is used, so every device gives the same bits.
#ifdef __CUDACC__
#define FUNCTION static __device__ __forceinline__
#define TABLE static __device__ const
#define EACH(index, count) _Pragma("unroll 4") for (int index = 0; index < count; index++)
#define BUILT_IN(name) name
#define COUNT_ONES __popcll
#else
#define FUNCTION static inline __attribute__((always_inline))
#define TABLE static const
// A function of its own, which is inlined later. LLVM then shapes each small loop without analysing all around it again.
#define EACH(index, count) Turns<count>() << [&](int index)
template <int COUNT> struct Turns {
  template <class Body> void operator<<(Body body) {
    for (int index = 0; index < COUNT; index++) body(index);
  }
};
// `work` is passed and not captured, so that it is still known to overlap no variable.
#define APART if (![&](Work* __restrict work) __attribute__((noinline)) {
#define CALLED return true; }(work)) return false;
#define BUILT_IN(name) __builtin_##name
#define COUNT_ONES __builtin_popcountll
#define IS_CANCELLED __builtin_expect(is_cancelled, false)
static volatile bool is_cancelled;
#endif

using i8 = signed char;
using i16 = short;
using i32 = int;
using i64 = long long;
using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned;
using u64 = unsigned long long;
using f32 = float;
using f64 = double;

// A chain's row of buffer n starts at data[n] + chain * stride[n]. What all chains share has a stride of zero.
template <int COUNT> struct Arguments {
  char* data[COUNT];
  i64 stride[COUNT];
};
template <int COUNT> FUNCTION char* row_of(const Arguments<COUNT>& arguments, int n, i64 chain) {
  return arguments.data[n] + chain * arguments.stride[n];
}
#ifdef __CUDACC__
// A GPU works a row's address out again at each use. Kept in registers, the addresses would make others spill.
FUNCTION i64 unhoisted(i64 number) {
  asm volatile("" : "+l"(number));
  return number;
}
#define ROW(n) ((decltype(buffer##n))(n < COMMON ? arguments.data[n] : row_of(arguments, n, unhoisted(number))))
#else
#define ROW(n) buffer##n
#endif

// On a GPU a call takes several launches. All that passes from one to the next is in scratch space, which begins so.
struct Progress {
  u32 launches_needed, place, turn, deadline, spare[4];
};
struct Launch {
  u32 number, ticks;
};

// Each printed function names its `Runner`: one thread, or the warp of cuda_warp.h. See traced/gpu.py.
template <int> struct Lanes {
  static constexpr i32 COUNT = 1;
  FUNCTION i32 below(i32) { return 0; }
  FUNCTION i32 votes(i32 vote, i32) { return vote; }
  FUNCTION i32 rank(i32) { return 0; }
  FUNCTION i32 total(i32 votes) { return votes; }
};
#define op_lane_count(unused) Runner::COUNT
#define op_lane_below Runner::below
#define op_lane_votes Runner::votes
#define op_lane_rank Runner::rank
#define op_lane_total Runner::total

template <int BYTES> struct Sized;
template <> struct Sized<1> { using Signed = i8; using Unsigned = u8; using Wide = u32; };
template <> struct Sized<2> { using Signed = i16; using Unsigned = u16; using Wide = u32; };
template <> struct Sized<4> { using Signed = i32; using Unsigned = u32; using Wide = u32; };
template <> struct Sized<8> { using Signed = i64; using Unsigned = u64; using Wide = u64; };
template <class T> using Signed = typename Sized<sizeof(T)>::Signed;
template <class T> using Unsigned = typename Sized<sizeof(T)>::Unsigned;
template <class T> using Wide = typename Sized<sizeof(T)>::Wide;  // C promotes narrower types to signed ones
template <class T> constexpr bool IS_FLOAT = false;
template <> constexpr bool IS_FLOAT<f32> = true;
template <> constexpr bool IS_FLOAT<f64> = true;
template <class T> constexpr bool IS_FLAG = T(2) == T(1);
template <class T> constexpr bool IS_SIGNED = T(-1) < T(0);
template <class T> constexpr u32 BITS = 8 * sizeof(T);

template <class To, class From> FUNCTION To same_bits(From x) {
  To result;
  BUILT_IN(memcpy)(&result, &x, sizeof(To));
  return result;
}

// Most of a program's loops would be these two, and a CPU's compiler takes long over each loop.
template <int COUNT, class T> FUNCTION void copy_all(T* to, const T* from) {
#ifdef __CUDACC__
  EACH(n, COUNT) to[n] = from[n];
#else
  __builtin_memcpy(to, from, sizeof(T) * COUNT);
#endif
}
template <int COUNT, class T> FUNCTION void fill_all(T* to, T value) {
#ifndef __CUDACC__
  if (same_bits<Unsigned<T>>(value) == 0) return (void)__builtin_memset(to, 0, sizeof(T) * COUNT);
#endif
  EACH(n, COUNT) { to[n] = value; };
}

template <class To, class From> FUNCTION To converted(From x) {
  if constexpr (IS_FLOAT<From> && !IS_FLOAT<To> && !IS_FLAG<To>) {
    constexpr To most = To(~0ull >> (64 - BITS<To> + IS_SIGNED<To>)), least = To(~most);
    return x != x ? To(0) : x <= From(least) ? least : x >= From(most) ? most : To(x);
  } else {
    return To(x);
  }
}

// Unlike `?:` a call evaluates both sides, so that it needs no branch.
template <class T> FUNCTION T pick(bool first, T a, T b) { return first ? a : b; }
template <class T> FUNCTION bool within(T index, u32 most) { return index >= 0 && Wide<T>(index) <= most; }
template <class T> FUNCTION u32 clamped(T index, u32 most) {
  return index < 0 ? 0 : Wide<T>(index) < most ? u32(index) : most;
}

#define ARITHMETIC(name, sign)                            \
  template <class T> FUNCTION T name(T a, T b) {          \
    if constexpr (IS_FLOAT<T>) return a sign b;           \
    else return T(Wide<T>(a) sign Wide<T>(b));            \
  }
ARITHMETIC(op_add, +)
ARITHMETIC(op_sub, -)
ARITHMETIC(op_mul, *)

template <class T> FUNCTION T op_neg(T a) {
  if constexpr (IS_FLOAT<T>) return -a;
  else return op_sub(T(0), a);
}
template <class T> FUNCTION T op_div(T a, T b) {
  if constexpr (IS_FLOAT<T>) return a / b;
  else return b == 0 ? T(-1) : IS_SIGNED<T> && b == T(-1) ? op_neg(a) : T(a / b);
}
template <class T> FUNCTION T op_rem(T a, T b) { return b == 0 ? a : IS_SIGNED<T> && b == T(-1) ? T(0) : T(a % b); }
template <class T> FUNCTION T op_mulhi(T a, T b) { return T(u64(a) * u64(b) >> BITS<T>); }
template <class T> FUNCTION T op_not(T a) {
  if constexpr (IS_FLAG<T>) return !a;
  else return T(~a);
}
template <class T> FUNCTION T op_max(T a, T b) { return (a > b) | (a != a) ? a : b; }
template <class T> FUNCTION T op_min(T a, T b) { return (a < b) | (a != a) ? a : b; }
template <class T> FUNCTION T op_abs(T a) { return a <= 0 ? op_sub(T(0), a) : a; }
template <class T> FUNCTION T op_sign(T a) { return a > 0 ? T(1) : a < 0 ? T(-1) : a; }
template <class T> FUNCTION bool op_is_finite(T a) { return a - a == 0; }

template <class T> FUNCTION T op_population_count(T a) { return T(COUNT_ONES(Unsigned<T>(a))); }
template <class T> FUNCTION T op_shift_left(T a, T b) { return Unsigned<T>(b) < BITS<T> ? T(Wide<T>(a) << b) : T(0); }
template <class T> FUNCTION T op_shift_right_logical(T a, T b) {
  return Unsigned<T>(b) < BITS<T> ? T(Unsigned<T>(a) >> b) : T(0);
}
template <class T> FUNCTION T op_shift_right_arithmetic(T a, T b) {
  return T(Signed<T>(a) >> (Unsigned<T>(b) < BITS<T> ? u32(b) : BITS<T> - 1));
}

// The order of sorting, in which NaN comes last.
template <class T> FUNCTION bool op_lt_to(T a, T b) { return a < b || (a == a && b != b); }
template <class T> FUNCTION bool op_le_to(T a, T b) { return !op_lt_to(b, a); }

// IEEE 754 fixes the results of these.
#define EXACT(name, function)                                    \
  FUNCTION f32 name(f32 x) { return BUILT_IN(function##f)(x); } \
  FUNCTION f64 name(f64 x) { return BUILT_IN(function)(x); }
EXACT(op_sqrt, sqrt)
EXACT(op_floor, floor)
EXACT(op_ceil, ceil)
EXACT(round_to_even, rint)
EXACT(round_outward, round)

FUNCTION f64 infinity() { return same_bits<f64>(0x7ffull << 52); }
FUNCTION f64 not_a_number() { return same_bits<f64>(0xfffull << 51); }
constexpr f64 LOG_2 = 0x1.62e42fefa39efp-1;

// With x = 2^e m and s = (m - 1) / (m + 1), log x = e log 2 + 2 (s + s^3 / 3 + ...). T sets the number of terms.
template <class T> FUNCTION f64 logarithm(f64 x) {
  const u64 bits = same_bits<u64>(x);
  const i64 exponent = i64(bits - 0x3fe6a09e667f3bcdull) >> 52;  // m lies between the roots of 1/2 and 2
  const f64 m = same_bits<f64>(bits - (u64(exponent) << 52)), s = (m - 1) / (m + 1);
  f64 series = 0;
  _Pragma("unroll") for (int n = sizeof(T) == 4 ? 11 : 21; n > 0; n -= 2) series = series * (s * s) + 2.0 / n;
  const f64 special = x == 0 ? -infinity() : x > 0 ? x : not_a_number();
  return pick((x > 0) & (x < infinity()), i32(exponent) * LOG_2 + s * series, special);
}
template <class T> FUNCTION T op_log(T x) { return T(logarithm<T>(x)); }
template <class T> FUNCTION T op_log1p(T x) {
  const f64 sum = 1 + f64(x);  // the last factor makes up for its rounding
  return sum == 1 || sum == infinity() ? x : T(logarithm<T>(sum) * (x / (sum - 1)));
}

template <class T> FUNCTION T op_exp(T x) {
  const f64 bounded = x > 710 ? 710 : x > -746 ? x : -746, twos = round_to_even(bounded * (1 / LOG_2));
  const f64 rest = bounded - twos * 0x1.62e42feep-1 - twos * 0x1.a39ef35793c76p-33;
  f64 series = 1;
  _Pragma("unroll") for (int n = sizeof(T) == 4 ? 8 : 13; n > 0; n--) series = 1 + series * (rest * (1.0 / n));
  const i32 half = i32(twos) / 2;  // in two factors, as the whole power may be out of range
  series *= same_bits<f64>(u64(1023 + half) << 52);
  return x != x ? x : T(series * same_bits<f64>(u64(1023 + i32(twos) - half) << 52));
}

// Threefry-2x32 with 20 rounds, by Salmon, Moraes, Dror and Shaw.
FUNCTION void threefry(u32 key0, u32 key1, u32 x, u32 y, u32& first, u32& second) {
  u32 key2 = key0 ^ key1 ^ 0x1bd11bdau;
  x += key0, y += key1;
  _Pragma("unroll") for (u32 group = 1; group <= 5; group++) {
    _Pragma("unroll") for (u32 shift = 0; shift < 32; shift += 8) {
      const u32 turn = (group % 2 ? 0x061a0f0du : 0x18101d11u) >> shift & 31;
      x += y, y = (y << turn | y >> (32 - turn)) ^ x;
    }
    const u32 used = key0;
    key0 = key1, key1 = key2, key2 = used;
    x += key0, y += key1 + group;
  }
  first = x, second = y;
}

// Fills `places` with 0 to count - 1 in the given order, by Shell's method.
template <class Order> FUNCTION void sort_places(i32* places, i32 count, Order precedes) {
  for (i32 n = 0; n < count; n++) places[n] = n;
  for (i32 gap = count; gap > 1;) {
    gap = gap < 5 ? 1 : gap / 9 * 4 + 1;
    for (i32 n = gap; n < count; n++) {
      i32 hole = n, place = places[n];
      for (; hole >= gap && precedes(place, places[hole - gap]); hole -= gap) places[hole] = places[hole - gap];
      places[hole] = place;
    }
  }
}
