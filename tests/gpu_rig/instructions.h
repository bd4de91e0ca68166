// The meaning of PTX's scalar instructions, after NVIDIA's "Parallel Thread Execution ISA". Any other is refused.
#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <string>
#include <vector>

using u64 = uint64_t;
using Compute = u64 (*)(u64 a, u64 b, u64 c, u64 d);

struct Name {
  std::vector<std::string> parts;  // such as cvt, rn, f32 and s32

  explicit Name(const std::string& text) {
    for (size_t start = 0, stop; start <= text.size(); start = stop + 1)
      stop = std::min(text.find('.', start), text.size()), parts.push_back(text.substr(start, stop - start));
  }
  bool has(const char* part) const { return std::count(parts.begin(), parts.end(), part); }
};

// A float of an instruction marked ftz has its subnormal values flushed to zero.
template <class T, bool FLUSHES = false> struct Type {
  using Value = T;
  static T flushed(T x) {
    if constexpr (FLUSHES) return std::fpclassify(x) == FP_SUBNORMAL ? std::copysign(T(0), x) : x;
    return x;
  }
  static T read(u64 bits) {
    T x;
    memcpy(&x, &bits, sizeof x);
    return flushed(x);
  }
  static u64 bits(T x) {
    u64 result = 0;
    if constexpr (std::is_integral_v<T>) return u64(x);
    x = flushed(x), memcpy(&result, &x, sizeof x);
    return result;
  }
};

template <class Visit> Compute with_type(const std::string& type, bool flushes, Visit visit) {
  const std::string bits = type.substr(1);
  if (type == "f32") return flushes ? visit(Type<float, true>()) : visit(Type<float>());
  if (type == "f64") return visit(Type<double>());
  if (bits == "8") return type[0] == 's' ? visit(Type<int8_t>()) : visit(Type<uint8_t>());
  if (bits == "16") return type[0] == 's' ? visit(Type<int16_t>()) : visit(Type<uint16_t>());
  if (bits == "32") return type[0] == 's' ? visit(Type<int32_t>()) : visit(Type<uint32_t>());
  if (bits == "64") return type[0] == 's' ? visit(Type<int64_t>()) : visit(Type<u64>());
  return nullptr;
}

// The operands are a, b and c in the instruction's type, and A, B, C and D as bits.
#define RAW(condition, result)                                                \
  if (condition) return [](u64 A, u64 B, u64 C, u64 D) -> u64 {               \
    [[maybe_unused]] const auto a = K::read(A), b = K::read(B), c = K::read(C); \
    return result;                                                            \
  }
#define TYPED(condition, result) RAW(condition, K::bits(typename K::Value(result)))

template <class K> Compute comparison(const std::string& test) {
  RAW(test == "eq", a == b);
  RAW(test == "ne", a < b || a > b);
  RAW(test == "lt" || test == "lo", a < b);
  RAW(test == "le" || test == "ls", a <= b);
  RAW(test == "gt" || test == "hi", a > b);
  RAW(test == "ge" || test == "hs", a >= b);
  RAW(test == "equ", !(a < b || a > b));
  RAW(test == "neu", a != b);
  RAW(test == "ltu", !(a >= b));
  RAW(test == "leu", !(a > b));
  RAW(test == "gtu", !(a <= b));
  RAW(test == "geu", !(a < b));
  RAW(test == "nan", a != a || b != b);
  RAW(test == "num", a == a && b == b);
  return nullptr;
}

template <class K> Compute on_floats(const Name& name) {
  const std::string& op = name.parts[0];
  TYPED(op == "neg", -a);
  TYPED(op == "abs", std::fabs(a));
  TYPED(op == "min", std::fmin(a, b));
  TYPED(op == "max", std::fmax(a, b));
  TYPED(op == "copysign", std::copysign(b, a));
  // Without this mark, NVIDIA's assembler may fuse or approximate, and the CPU's bits would not be had.
  if (!name.has("rn")) return nullptr;
  TYPED(op == "add", a + b);
  TYPED(op == "sub", a - b);
  TYPED(op == "mul", a * b);
  TYPED(op == "div", a / b);
  TYPED(op == "rcp", 1 / a);
  TYPED(op == "sqrt", std::sqrt(a));
  return nullptr;
}

template <class K> Compute on_integers(const Name& name) {
  using T = typename K::Value;
  using Bits = std::make_unsigned_t<T>;
  static constexpr u64 WIDTH = 8 * sizeof(T);
  const std::string& op = name.parts[0];
  TYPED(op == "add", A + B);
  TYPED(op == "sub", A - B);
  TYPED(op == "neg", -A);
  TYPED(op == "abs", a < 0 ? -A : A);
  TYPED(op == "min", std::min(a, b));
  TYPED(op == "max", std::max(a, b));
  TYPED(op == "div", b ? __int128(a) / b : -1);
  TYPED(op == "rem", b ? __int128(a) % b : a);
  TYPED(op == "mul" && name.has("lo"), A * B);
  TYPED(op == "mul" && name.has("hi"), (unsigned __int128)(a) * (unsigned __int128)(b) >> WIDTH);
  RAW(op == "mul" && name.has("wide"), u64(a) * u64(b));
  TYPED(op == "mad" && name.has("lo"), A * B + C);
  RAW(op == "mad" && name.has("wide"), u64(a) * u64(b) + C);
  TYPED(op == "dp2a" && name.has("lo"), uint16_t(A) * u64(uint8_t(B)) + uint16_t(A >> 16) * u64(uint8_t(B >> 8)) + C);
  TYPED(op == "and", A & B);
  TYPED(op == "or", A | B);
  TYPED(op == "xor", A ^ B);
  TYPED(op == "not", ~A);
  TYPED(op == "shl", uint32_t(B) < WIDTH ? A << uint32_t(B) : 0);
  TYPED(op == "shr", __int128(a) >> std::min<u64>(uint32_t(B), WIDTH));
  TYPED(op == "shf" && name.has("l") && name.has("wrap"), (u64(b) << 32 | a) << (C & 31) >> 32);
  TYPED(op == "shf" && name.has("r") && name.has("wrap"), (u64(b) << 32 | a) >> (C & 31));
  RAW(op == "popc", std::popcount(Bits(a)));
  RAW(op == "clz", std::countl_zero(Bits(a)));
  TYPED(op == "bfe", uint8_t(C) ? T(Bits(a >> uint8_t(B)) << (WIDTH - uint8_t(C))) >> (WIDTH - uint8_t(C)) : 0);
  TYPED(op == "bfi", B ^ ((B ^ A << uint8_t(C)) & ((u64(1) << uint8_t(D)) - 1) << uint8_t(C)));
  RAW(op == "join", (A & ((u64(1) << WIDTH / 2) - 1)) | B << WIDTH / 2);
  if (op == "prmt" && name.parts.size() == 2) return [](u64 low, u64 high, u64 choice, u64) {
    u64 result = 0;
    for (int n = 0; n < 4; n++, choice >>= 4) {
      const uint8_t byte = (high << 32 | uint32_t(low)) >> 8 * (choice & 7);
      result |= u64(choice & 8 ? (byte >> 7) * 255 : byte) << 8 * n;
    }
    return result;
  };
  return nullptr;
}

template <class To, class From> To saturated(From x) {
  using Range = std::numeric_limits<To>;
  if constexpr (std::is_floating_point_v<To>) return To(x);
  else return x != x ? 0 : x <= From(Range::min()) ? Range::min() : x >= From(Range::max()) ? Range::max() : To(x);
}

template <class To, class K> Compute conversion(const Name& name) {
  using T = typename To::Value;
  if constexpr (std::is_floating_point_v<typename K::Value>) {
    RAW(name.has("rni"), To::bits(saturated<T>(std::nearbyint(a))));
    RAW(name.has("rzi"), To::bits(saturated<T>(std::trunc(a))));
    RAW(name.has("rmi"), To::bits(saturated<T>(std::floor(a))));
    RAW(name.has("rpi"), To::bits(saturated<T>(std::ceil(a))));
  }
  RAW(!name.has("rz") && !name.has("rm") && !name.has("rp") && !name.has("sat"), To::bits(T(a)));
  return nullptr;
}

// For instructions that only set a register. A load uses the one for `widen`.
inline Compute meaning(const Name& name) {
  const std::string &op = name.parts[0], &type = name.parts.back();
  const bool flushes = name.has("ftz");
  if (type == "pred") {
    using K = Type<uint8_t>;
    RAW(op == "mov", a != 0);
    RAW(op == "not", !a);
    RAW(op == "and", a && b);
    RAW(op == "or", a || b);
    RAW(op == "xor", !a != !b);
    return nullptr;
  }
  return with_type(type, flushes, [&]<class K>(K) -> Compute {
    RAW(op == "mov" || op == "cvta", A);
    RAW(op == "selp", C ? A : B);
    TYPED(op == "widen", a);
    if (op == "setp") return name.parts.size() == 3u + flushes ? comparison<K>(name.parts[1]) : nullptr;
    if (op == "cvt")
      return with_type(name.parts.end()[-2], flushes, [&]<class To>(To) { return conversion<To, K>(name); });
    if constexpr (std::is_integral_v<typename K::Value>) return on_integers<K>(name);
    else return on_floats<K>(name);
  });
}
