// Runs a kernel that ptx.py has assembled, a warp at a time. An instruction counts once for all the lanes that are at it,
// and lanes that have parted take turns. The warp that has run the fewest goes next, and a barrier brings all clocks up
// to the latest. So the last clock is the launch's longest chain of instructions.
#include <array>
#include <deque>
#include <list>
#include <sstream>
#include <stdexcept>

#include "instructions.h"

static int setting(const char* name, int otherwise) { return getenv(name) ? atoi(getenv(name)) : otherwise; }

// An A100's 1.41 GHz, at 4 cycles an instruction.
static const u64 PICOSECONDS_AN_INSTRUCTION = 2837 * setting("RIG_SLOWNESS", 1);

struct IllegalAddress {};

struct Region {
  char* start;
  size_t size;
  bool holds(u64 address, size_t width) const { return address - u64(start) < size && address - u64(start) + width <= size; }
};

struct Instruction {
  enum Kind : uint8_t { COMPUTE, LOAD, STORE, ADD_ATOMICALLY, SPLIT, BRANCH, RETURN, BARRIER, SYNC, BALLOT, SHUFFLE } kind;
  uint8_t width, cost;
  bool negated, is_butterfly;
  int guard, operands[5];
  int64_t offset;
  Compute compute;
  bool needs_all() const { return kind >= BARRIER; }  // of the warp's lanes
};

struct Variable {
  std::string space;
  int address_register;
  std::vector<char> content;
};

struct Kernel {
  int registers_a_thread, spilled_bytes, most_threads;
  std::vector<u64> first_registers;
  std::vector<Variable> variables;
  std::vector<Instruction> code;

  explicit Kernel(const char* text) {
    std::istringstream in(text);
    for (std::string word; in >> word && word != "end";) {
      int number;
      if (word == "limits") in >> registers_a_thread >> spilled_bytes >> most_threads;
      else if (word == "registers") in >> number, first_registers.resize(number);
      else if (word == "constant") in >> number, in >> first_registers.at(number);
      else if (word == "do") read_instruction(in);
      else read_variable(word, in);
    }
  }

  void read_variable(const std::string& space, std::istream& in) {
    Variable variable{space};
    size_t size;
    std::string hex;
    in >> variable.address_register >> size >> hex;
    variable.content.assign(size, space == "global" ? 0 : 0x5a);  // only globals start as zero
    for (size_t n = 0; n < hex.size() / 2; n++) variable.content.at(n) = std::stoi(hex.substr(1 + 2 * n, 2), nullptr, 16);
    variables.push_back(variable);
  }

  void read_instruction(std::istream& in) {
    Instruction next{};
    std::string text;
    int cost;
    in >> text >> next.guard >> next.negated;
    for (int& operand : next.operands) in >> operand;
    in >> next.offset >> cost;
    const Name name(text);
    const std::string &op = name.parts[0], &type = name.parts.back();
    using enum Instruction::Kind;
    next.kind = op == "ld" ? LOAD : op == "st" ? STORE : op == "atom" && name.has("add") ? ADD_ATOMICALLY : op == "split" ? SPLIT
              : op == "bra" ? BRANCH : op == "ret" ? RETURN : op == "bar" || op == "barrier" ? (name.has("warp") ? SYNC : BARRIER)
              : op == "vote" && name.has("ballot") ? BALLOT : op == "shfl" && (name.has("idx") || name.has("bfly")) ? SHUFFLE : COMPUTE;
    next.cost = cost, next.width = atoi(type.c_str() + 1) / 8, next.is_butterfly = name.has("bfly");
    next.compute = meaning(next.kind == COMPUTE ? name : Name("widen." + type));
    if (next.kind == COMPUTE && !next.compute) throw std::runtime_error("the rig does not know the instruction " + text);
    code.push_back(next);
  }
};

struct Counts {
  u64 all = 0, longest = 0, votes = 0, shuffles = 0;  // instructions
};

using Lanes = uint32_t;  // a bit for each
constexpr Lanes ALL = ~0u;
#define EACH_LANE(lanes) for (Lanes rest = lanes, lane; rest && (lane = std::countr_zero(rest), true); rest &= rest - 1)

// A register holds one value while its lanes agree, as nearly all do, so that a warp costs little more than a thread.
class Registers {
  std::vector<u64> common;
  std::vector<uint8_t> differs;
  std::vector<int> row;
  std::vector<std::array<u64, 32>> rows{1};

 public:
  explicit Registers(const std::vector<u64>& first) : common(first), differs(first.size()), row(first.size()) {}
  bool agree(auto... numbers) const { return !(differs[numbers] | ...); }
  u64 of(int number, int lane) const { return differs[number] ? rows[row[number]][lane] : common[number]; }
  void set_all(int number, u64 value) { common[number] = value, differs[number] = false; }

  void set(int number, Lanes lanes, auto value_of) {
    if (!row[number]) row[number] = rows.size(), rows.emplace_back();
    auto& values = rows[row[number]];
    if (!differs[number]) values.fill(common[number]);
    EACH_LANE(lanes) values[lane] = value_of(lane);
    common[number] = values[0], differs[number] = std::ranges::any_of(values, [&](u64 value) { return value != values[0]; });
  }
};

class Warp {
  struct Group {  // of lanes that are at one instruction
    size_t next;
    Lanes lanes;
  };
  const Kernel& kernel;
  std::vector<Group> groups{{0, ALL}};

  char* place(u64 base, const Instruction& now) const {
    const u64 address = base + now.offset;
    const auto holds = [&](const Region& region) { return region.holds(address, now.width); };
    if (address % now.width || !std::ranges::any_of(regions, holds)) throw IllegalAddress();
    return (char*)address;
  }

  u64 loaded(u64 base, const Instruction& now) const {
    u64 value = 0;
    memcpy(&value, place(base, now), now.width);
    return now.compute(value, 0, 0, 0);
  }

  Lanes those_with(int predicate, Lanes lanes) const {
    if (r.agree(predicate)) return r.of(predicate, 0) ? lanes : 0;
    EACH_LANE(lanes) lanes ^= Lanes(!r.of(predicate, lane)) << lane;
    return lanes;
  }

  void execute(const Instruction& now, Lanes lanes) {
    const int* const x = now.operands;
    const auto set = [&](int number, bool is_common, auto value_of) {
      if (!is_common) return r.set(number, lanes, value_of);
      const u64 value = value_of(0);
      lanes == ALL ? r.set_all(number, value) : r.set(number, lanes, [&](int) { return value; });
    };
    switch (now.kind) {
      case Instruction::COMPUTE:
        if (x[1] == TIMER) r.set_all(TIMER, clock * PICOSECONDS_AN_INSTRUCTION / 1000);
        return set(x[0], r.agree(x[1], x[2], x[3], x[4]),
                   [&](int n) { return now.compute(r.of(x[1], n), r.of(x[2], n), r.of(x[3], n), r.of(x[4], n)); });
      case Instruction::LOAD: return set(x[0], r.agree(x[1]), [&](int lane) { return loaded(r.of(x[1], lane), now); });
      case Instruction::STORE:
        EACH_LANE(r.agree(x[0], x[1]) ? 1 : lanes) {
          const u64 value = r.of(x[0], lane);
          memcpy(place(r.of(x[1], lane), now), &value, now.width);
        }
        return;
      case Instruction::ADD_ATOMICALLY:
        return r.set(x[0], lanes, [&](int lane) {
          const u64 value = loaded(r.of(x[1], lane), now), sum = value + r.of(x[2], lane);
          return memcpy(place(r.of(x[1], lane), now), &sum, now.width), value;
        });
      case Instruction::SPLIT:
        set(x[0], r.agree(x[2]), [&](int lane) { return r.of(x[2], lane); });
        return set(x[1], r.agree(x[2]), [&](int lane) { return r.of(x[2], lane) >> 4 * now.width; });
      case Instruction::BALLOT: return votes++, r.set_all(x[0], those_with(x[1], ALL));
      case Instruction::SHUFFLE:
        return shuffles++, r.set(x[0], ALL, [&](int lane) { return r.of(x[1], (r.of(x[2], lane) ^ lane * now.is_butterfly) & 31); });
      default: return;
    }
  }

  // The group that is furthest behind goes next, so lanes come together where their paths do.
  Group take_group() {
    const auto order = [&](const Group& group) { return std::pair(kernel.code[group.next].needs_all(), group.next); };
    Group taken{std::ranges::min(groups, {}, order).next, 0};
    std::erase_if(groups, [&](const Group& group) { return group.next == taken.next && (taken.lanes |= group.lanes); });
    if (kernel.code[taken.next].needs_all() && taken.lanes != ALL) throw IllegalAddress();  // they would wait for ever
    return taken;
  }

 public:
  enum Special { THREAD, THREADS, BLOCK, TIMER, LANE };
  Registers r;
  std::vector<Region> regions;  // that it may touch
  u64 clock = 0, instructions = 0, votes = 0, shuffles = 0;
  bool waits = false;

  explicit Warp(const Kernel& kernel) : kernel(kernel), r(kernel.first_registers) {}

  // Until the warp's order among the others could matter. False once it has returned.
  bool advance() {
    for (bool is_first = true; !groups.empty();) {
      Group own = take_group();
      for (bool is_alone = groups.empty(), goes_on = true; goes_on; is_first = false, goes_on = is_alone) {
        const Instruction& now = kernel.code[own.next];
        if (now.kind == Instruction::ADD_ATOMICALLY && !is_first) return groups.push_back(own), true;
        own.next++, clock += now.cost, instructions += now.cost;
        const Lanes lanes = those_with(now.guard, own.lanes) ^ (now.negated ? own.lanes : 0);
        if (!lanes) continue;
        if (now.kind == Instruction::BARRIER) return groups.push_back(own), waits = true;
        if (now.kind == Instruction::RETURN) own.lanes ^= lanes, is_alone = false;
        else if (now.kind != Instruction::BRANCH) execute(now, lanes);
        else if (lanes == own.lanes) own.next = now.offset;
        else groups.push_back({size_t(now.offset), lanes}), own.lanes ^= lanes, is_alone = false;
      }
      if (own.lanes) groups.push_back(own);
    }
    return false;
  }
};

class Block {
  std::deque<std::vector<char>> copies;
  std::list<Warp> warps;

 public:
  Block(Kernel& kernel, Region memory, void** parameters, unsigned number, unsigned size) {
    for (unsigned first = 0; first < size; first += 32) {
      Warp& warp = warps.emplace_back(kernel);
      warp.r.set_all(Warp::THREADS, size), warp.r.set_all(Warp::BLOCK, number);
      warp.r.set(Warp::THREAD, ALL, [&](int lane) { return first + lane; });
      warp.r.set(Warp::LANE, ALL, [](int lane) { return lane; });
      warp.regions.push_back(memory);
    }
    for (Variable& variable : kernel.variables) {
      const size_t bytes = variable.content.size(), pitch = variable.space == "local" ? (bytes + 15) / 16 * 16 : 0;
      char* start = variable.space == "param" ? (char*)*parameters++ : variable.content.data();
      if (variable.space == "shared") start = copies.emplace_back(variable.content).data();
      for (Warp& warp : warps) {
        if (pitch) start = copies.emplace_back(32 * pitch, 0x5a).data();
        warp.r.set(variable.address_register, ALL, [&](int lane) { return u64(start + lane * pitch); });
        warp.regions.push_back({start, pitch ? 32 * pitch : bytes});
      }
    }
  }

  void run(Counts& counts) {
    const auto order = [](const Warp& warp) { return std::pair(warp.waits, warp.clock); };
    while (!warps.empty()) {
      const auto next = std::ranges::min_element(warps, {}, order);
      if (next->waits) {
        const u64 latest = std::ranges::max_element(warps, {}, order)->clock;
        for (Warp& warp : warps) warp.waits = false, warp.clock = latest;
      } else if (!next->advance()) {
        counts.all += next->instructions, counts.votes += next->votes, counts.shuffles += next->shuffles;
        counts.longest = std::max(counts.longest, next->clock);
        warps.erase(next);
      }
    }
  }
};
