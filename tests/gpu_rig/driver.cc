// Two devices like A100s, whose memory is the host's and whose streams finish each piece of work at once.
// Functions that are not defined here succeed and do nothing: see building.py.
//
// RIG_FAULT        load, launch, address, crash, or wrong: the last three strike only on the second device
// RIG_WATCHDOG_MS  the longest launch, by the rig's clock
// RIG_SLOWNESS     multiplies the time of an instruction
// RIG_PROCESSORS   multiprocessors a device
// RIG_LOG          a file that gets one line of JSON for each launch
#include <cuda.h>
#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cfenv>
#include <cstdio>
#include <future>
#include <map>
#include <mutex>
#include <thread>
#include <utility>

#include "machine.h"

constexpr int DEVICES = 2;
constexpr size_t MEMORY = size_t(16) << 30, ADDRESSES = 16 * MEMORY, PAGE = 2 << 20;

static char* mapped(size_t size) {
  return (char*)mmap(nullptr, size + 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
}

struct CUctx_st {
  int device;
  Region memory{(char*)((u64(mapped(ADDRESSES + PAGE)) + PAGE - 1) / PAGE * PAGE), ADDRESSES};
  std::atomic<size_t> used;
};
struct CUstream_st {
  CUcontext context;
  std::shared_future<void> last_host_function;
};

static auto& host_functions = *new std::mutex;

// JAX may fill a buffer in a host function, and queue the copy from it straight after.
static void catch_up(CUstream stream) {
  if (u64(stream) <= u64(CU_STREAM_PER_THREAD)) return;
  std::unique_lock held(host_functions);
  const auto awaited = stream->last_host_function;
  held.unlock();
  if (awaited.valid()) awaited.wait();
}

static CUctx_st contexts[DEVICES] = {{0}, {1}};
static thread_local std::vector<CUcontext> current{nullptr};
static std::atomic<CUresult> lasting;  // after a kernel's fault, every call that does work gives this
static Kernel* const XLAS_OWN = (Kernel*)1;

static bool has_fault(const std::string& name) { return getenv("RIG_FAULT") && name == getenv("RIG_FAULT"); }

template <class T, class Value> static CUresult answer(T* place, Value value) {
  *place = T(value);
  return CUDA_SUCCESS;
}

static CUresult allocate(CUdeviceptr* address, size_t size) {
  if (!current.back()) return CUDA_ERROR_INVALID_CONTEXT;
  return answer(address, current.back()->memory.start + current.back()->used.fetch_add(size / PAGE * PAGE + PAGE));
}

static CUresult copy(u64 target, u64 source, size_t size) {
  if (!lasting) memmove((void*)target, (void*)source, size);
  return lasting;
}

template <class T> static CUresult fill(CUdeviceptr start, T value, size_t count) {
  std::fill_n((T*)start, count, value);
  return lasting;
}

static CUresult refuse_xlas_kernel() {
  fputs("The rig cannot run XLA's own kernels.\n", stderr);
  return CUDA_ERROR_NOT_SUPPORTED;
}

static int resident_blocks(const Kernel& kernel, int threads) {
  // Each quarter of a multiprocessor has 16,384 registers, and gives them to warps in lots of 256.
  const int warps = 4 * std::min(16, 16384 / ((kernel.registers_a_thread + 7) / 8 * 256));
  return threads > kernel.most_threads ? 0 : std::min(32, warps / ((threads + 31) / 32));
}

extern "C" {

CUresult cuDriverGetVersion(int* version) { return answer(version, CUDA_VERSION); }
CUresult cuDeviceGetCount(int* count) { return answer(count, DEVICES); }
CUresult cuDeviceGet(CUdevice* device, int number) { return answer(device, number); }
CUresult cuDeviceGetName(char* name, int size, CUdevice) { return snprintf(name, size, "Stand-in A100"), CUDA_SUCCESS; }
CUresult cuDeviceGetPCIBusId(char* id, int size, CUdevice device) { return snprintf(id, size, "0000:f%d:00.0", device), CUDA_SUCCESS; }
CUresult cuDeviceGetUuid(CUuuid* id, CUdevice device) { return *id = {{'r', 'i', 'g', char(device)}}, CUDA_SUCCESS; }
CUresult cuDeviceTotalMem(size_t* bytes, CUdevice) { return answer(bytes, MEMORY); }
CUresult cuMemGetInfo(size_t* free, size_t* all) { return answer(free, *all = MEMORY); }
CUresult cuDeviceCanAccessPeer(int* can, CUdevice, CUdevice) { return answer(can, 0); }

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute name, CUdevice) {
#define IS(name, value) {CU_DEVICE_ATTRIBUTE_##name, value}
  std::map<CUdevice_attribute, int> known = {
      IS(COMPUTE_CAPABILITY_MAJOR, 8), IS(MULTIPROCESSOR_COUNT, setting("RIG_PROCESSORS", 108)),
      IS(KERNEL_EXEC_TIMEOUT, setting("RIG_WATCHDOG_MS", 0) > 0), IS(CLOCK_RATE, 1410000), IS(WARP_SIZE, 32),
      IS(MAX_THREADS_PER_BLOCK, 1024), IS(MAX_THREADS_PER_MULTIPROCESSOR, 2048), IS(MAX_BLOCKS_PER_MULTIPROCESSOR, 32),
      IS(MAX_BLOCK_DIM_X, 1024), IS(MAX_BLOCK_DIM_Y, 1024), IS(MAX_BLOCK_DIM_Z, 64),
      IS(MAX_GRID_DIM_X, INT32_MAX), IS(MAX_GRID_DIM_Y, 65535), IS(MAX_GRID_DIM_Z, 65535),
      IS(MAX_REGISTERS_PER_BLOCK, 65536), IS(MAX_REGISTERS_PER_MULTIPROCESSOR, 65536),
      IS(MAX_SHARED_MEMORY_PER_BLOCK, 48 << 10), IS(MAX_SHARED_MEMORY_PER_BLOCK_OPTIN, 163 << 10),
      IS(MAX_SHARED_MEMORY_PER_MULTIPROCESSOR, 164 << 10), IS(L2_CACHE_SIZE, 40 << 20),
      IS(MEMORY_CLOCK_RATE, 1215000), IS(GLOBAL_MEMORY_BUS_WIDTH, 5120), IS(UNIFIED_ADDRESSING, 1),
      IS(VIRTUAL_MEMORY_MANAGEMENT_SUPPORTED, 1)};
  return answer(value, known[name]);
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) { return answer(context, contexts + device); }
CUresult cuDevicePrimaryCtxGetState(CUdevice, unsigned* flags, int* is_active) { return answer(flags, *is_active = 0); }
CUresult cuCtxSetCurrent(CUcontext context) { return answer(&current.back(), context); }
CUresult cuCtxGetCurrent(CUcontext* context) { return answer(context, current.back()); }
CUresult cuCtxPushCurrent(CUcontext context) { return current.push_back(context), CUDA_SUCCESS; }
CUresult cuCtxPopCurrent(CUcontext* context) {
  if (context) *context = current.back();
  return current.pop_back(), CUDA_SUCCESS;
}
CUresult cuCtxGetDevice(CUdevice* device) { return current.back() ? answer(device, current.back()->device) : CUDA_ERROR_INVALID_CONTEXT; }
CUresult cuCtxGetStreamPriorityRange(int* least, int* greatest) { return answer(least, *greatest = 0); }
CUresult cuCtxSynchronize() { return lasting; }

CUresult cuMemAlloc(CUdeviceptr* address, size_t size) { return allocate(address, size); }
CUresult cuMemAddressReserve(CUdeviceptr* address, size_t size, size_t, CUdeviceptr, unsigned long long) { return allocate(address, size); }
CUresult cuMemCreate(CUmemGenericAllocationHandle* handle, size_t, const CUmemAllocationProp*, unsigned long long) { return answer(handle, 1); }
CUresult cuMemGetAllocationGranularity(size_t* size, const CUmemAllocationProp*, CUmemAllocationGranularity_flags) { return answer(size, PAGE); }
CUresult cuMemHostAlloc(void** address, size_t size, unsigned) { return answer(address, mapped(size)); }
CUresult cuPointerGetAttribute(void* value, CUpointer_attribute name, CUdeviceptr address) {
  for (CUctx_st& context : contexts) {
    if (!context.memory.holds(address, 1)) continue;
    if (name == CU_POINTER_ATTRIBUTE_CONTEXT) return answer((CUcontext*)value, &context);
    if (name == CU_POINTER_ATTRIBUTE_MEMORY_TYPE) return answer((CUmemorytype*)value, CU_MEMORYTYPE_DEVICE);
    if (name == CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL) return answer((int*)value, context.device);
  }
  return CUDA_ERROR_INVALID_VALUE;
}

CUresult cuMemcpyHtoD(CUdeviceptr to, const void* from, size_t size) { return copy(to, u64(from), size); }
CUresult cuMemcpyDtoH(void* to, CUdeviceptr from, size_t size) { return copy(u64(to), from, size); }
CUresult cuMemcpyDtoD(CUdeviceptr to, CUdeviceptr from, size_t size) { return copy(to, from, size); }
CUresult cuMemcpyAsync(CUdeviceptr to, CUdeviceptr from, size_t size, CUstream) { return copy(to, from, size); }
CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void* from, size_t size, CUstream stream) { return catch_up(stream), copy(to, u64(from), size); }
CUresult cuMemcpyDtoHAsync(void* to, CUdeviceptr from, size_t size, CUstream) { return copy(u64(to), from, size); }
CUresult cuMemcpyDtoDAsync(CUdeviceptr to, CUdeviceptr from, size_t size, CUstream) { return copy(to, from, size); }
CUresult cuMemsetD8(CUdeviceptr start, unsigned char value, size_t count) { return fill(start, value, count); }
CUresult cuMemsetD32(CUdeviceptr start, unsigned value, size_t count) { return fill(start, value, count); }
CUresult cuMemsetD8Async(CUdeviceptr start, unsigned char value, size_t count, CUstream) { return fill(start, value, count); }
CUresult cuMemsetD32Async(CUdeviceptr start, unsigned value, size_t count, CUstream) { return fill(start, value, count); }

CUresult cuStreamCreate(CUstream* stream, unsigned) { return answer(stream, new CUstream_st{current.back()}); }
CUresult cuStreamCreateWithPriority(CUstream* stream, unsigned flags, int) { return cuStreamCreate(stream, flags); }
CUresult cuStreamGetCtx(CUstream stream, CUcontext* context) { return answer(context, stream->context); }
CUresult cuStreamIsCapturing(CUstream, CUstreamCaptureStatus* status) { return answer(status, CU_STREAM_CAPTURE_STATUS_NONE); }
CUresult cuStreamSynchronize(CUstream) { return lasting; }
CUresult cuEventCreate(CUevent* event, unsigned) { return answer(event, new char); }
CUresult cuEventElapsedTime(float* milliseconds, CUevent, CUevent) { return answer(milliseconds, 1); }

// In order, and not in the caller's thread, which may hold a lock that the function needs.
CUresult cuLaunchHostFunc(CUstream stream, CUhostFn function, void* data) {
  static auto& last = *new std::shared_future<void>;
  std::lock_guard held(host_functions);
  std::promise<void> done;
  auto before = std::exchange(last, done.get_future().share());
  if (u64(stream) > u64(CU_STREAM_PER_THREAD)) stream->last_host_function = last;
  std::thread([=, done = std::move(done)]() mutable {
    if (before.valid()) before.wait();
    function(data), done.set_value();
  }).detach();
  return CUDA_SUCCESS;
}

CUresult cuGetErrorName(CUresult error, const char** name) { return answer(name, strdup(("CUDA error " + std::to_string(error)).c_str())); }
CUresult cuGetErrorString(CUresult, const char** text) { return answer(text, "on the rig"); }
CUresult cuGetExportTable(const void**, const CUuuid*) { return CUDA_ERROR_NOT_SUPPORTED; }
CUresult cuGetProcAddress(const char* name, void** function, int, cuuint64_t, CUdriverProcAddressQueryResult* status) {
  void* const library = dlopen("libcuda.so.1", RTLD_NOW);
  if (!(*function = dlsym(library, (name + std::string("_v2")).c_str()))) *function = dlsym(library, name);
  return status ? answer(status, *function ? CU_GET_PROC_ADDRESS_SUCCESS : CU_GET_PROC_ADDRESS_SYMBOL_NOT_FOUND) : CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule* module, const void*) { return answer(module, XLAS_OWN); }
CUresult cuModuleLoadFatBinary(CUmodule* module, const void*) { return answer(module, XLAS_OWN); }
CUresult cuModuleGetFunction(CUfunction*, CUmodule, const char*) { return refuse_xlas_kernel(); }
CUresult cuModuleGetGlobal(CUdeviceptr*, size_t*, CUmodule, const char*) { return CUDA_ERROR_NOT_FOUND; }
CUresult cuLaunchKernelEx(const CUlaunchConfig*, CUfunction, void**, void**) { return refuse_xlas_kernel(); }

CUresult cuLibraryLoadData(CUlibrary* library, const void* code, CUjit_option*, void**, unsigned, CUlibraryOption*, void**, unsigned) try {
  return has_fault("load") ? CUDA_ERROR_NO_BINARY_FOR_GPU : answer(library, new Kernel((const char*)code));
} catch (const std::exception& error) {
  return fprintf(stderr, "%s\n", error.what()), CUDA_ERROR_INVALID_IMAGE;
}
CUresult cuLibraryGetKernel(CUkernel* kernel, CUlibrary library, const char*) { return answer(kernel, library); }
CUresult cuKernelGetFunction(CUfunction* function, CUkernel kernel) { return current.back() ? answer(function, kernel) : CUDA_ERROR_INVALID_CONTEXT; }
CUresult cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, CUfunction function, int threads, size_t) {
  return answer(blocks, resident_blocks(*(Kernel*)function, threads));
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads, unsigned block_y,
                        unsigned block_z, unsigned, CUstream stream, void** parameters, void** extra) {
  Kernel& kernel = *(Kernel*)function;
  if (lasting) return lasting;
  if (!stream || !blocks || threads % 32 || grid_y * grid_z * block_y * block_z != 1 || extra) return CUDA_ERROR_INVALID_VALUE;
  if (has_fault("launch") || !resident_blocks(kernel, threads)) return CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES;
  const int device = stream->context->device;
  if (device && has_fault("crash")) _exit(134);
  const auto began = std::chrono::steady_clock::now();
  std::fenv_t callers;
  std::fegetenv(&callers), std::fesetenv(FE_DFL_ENV);
  Counts counts;
  try {
    const Region memory = device && has_fault("address") ? Region{} : stream->context->memory;
    for (unsigned block = blocks; block--;) Block(kernel, memory, parameters, block, threads).run(counts);
  } catch (IllegalAddress) {
    lasting = CUDA_ERROR_ILLEGAL_ADDRESS;
  }
  std::fesetenv(&callers);
  if (device && has_fault("wrong")) {
    // The first parameter is all the buffers' addresses and then their strides. The last buffer is a result.
    const auto arguments = std::ranges::find(kernel.variables, "param", &Variable::space);
    *((char**)parameters[0])[arguments->content.size() / 16 - 1] ^= 1;
  }
  const int resident = resident_blocks(kernel, threads) * setting("RIG_PROCESSORS", 108), limit = setting("RIG_WATCHDOG_MS", 0);
  const double milliseconds = (blocks + resident - 1) / resident * counts.longest * PICOSECONDS_AN_INSTRUCTION / 1e9;
  std::this_thread::sleep_until(began + std::chrono::duration<double, std::milli>(milliseconds));
  if (limit && milliseconds > limit) lasting = CUDA_ERROR_LAUNCH_TIMEOUT;
  if (FILE* log = getenv("RIG_LOG") ? fopen(getenv("RIG_LOG"), "a") : nullptr) {
    fprintf(log, "{\"process\": %d, \"device\": %d, \"blocks\": %u, \"threads\": %u, \"resident\": %d, \"registers\": %d, \"spilled\": %d, "
                 "\"instructions\": %lu, \"longest\": %lu, \"votes\": %lu, \"shuffles\": %lu, \"milliseconds\": %f}\n",
            getpid(), device, blocks, threads, resident, kernel.registers_a_thread, kernel.spilled_bytes, counts.all, counts.longest,
            counts.votes, counts.shuffles, milliseconds);
    fclose(log);
  }
  return CUDA_SUCCESS;  // a kernel's fault shows only in later calls
}

// What XLA asks of NVIDIA's other libraries when it starts, and for a callback.
int cudaRuntimeGetVersion(int* version) { return answer(version, CUDA_VERSION); }
int cudaDriverGetVersion(int* version) { return answer(version, CUDA_VERSION); }
int cudaGetDevice(int* device) { return answer(device, current.back() ? current.back()->device : 0); }
int cudaMemcpyAsync(void* to, const void* from, size_t size) { return copy(u64(to), u64(from), size); }
int cudaMemcpy(void* to, const void* from, size_t size) { return copy(u64(to), u64(from), size); }
const char* cudaGetErrorName(int) { return "an error"; }
const char* cudaGetErrorString(int) { return "on the rig"; }
const char* nvmlErrorString(int) { return "on the rig"; }
int nvmlInit_v2() { return 0; }
int cudnnCreate(void** handle) { return answer(handle, new char); }
int cudnnSetStream() { return 0; }
int cudnnDestroy() { return 0; }
int cudnnGetProperty(int part, int* value) { return answer(value, part == 0 ? 9 : part == 1 ? 99 : 0); }
size_t cudnnGetVersion() { return 99900; }
}
