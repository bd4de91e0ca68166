// Launches cuda_kernel.h or cuda_team.h on XLA's stream. This is host code, and knows the driver only through `configure`.
struct Driver {
  int (*launch)(void* kernel, u32 grid_x, u32 grid_y, u32 grid_z, u32 block_x, u32 block_y, u32 block_z, u32 shared_bytes,
                void* stream, void** parameters, void** extra);
  int (*fetch)(void* to, const void* from, u64 bytes, void* stream);
  int (*wait)(void* stream);
};
constexpr int CANCELLED = -1;
static Driver driver;
static void* kernel;
static u32 block_threads, ticks_a_launch;

EXPORTED void configure(const Driver* functions, void* loaded_kernel, u32 threads, u32 ticks) {
  driver = *functions, kernel = loaded_kernel, block_threads = threads, ticks_a_launch = ticks;
}

// Each chain has a block. Chains pause when a launch's time is up, and are launched again until none asks for more.
// The first word of the scratch space is that request. What it held before can cost only a launch with nothing to do.
EXPORTED int launch(Call* call, void* stream) {
  Launch now = {0, ticks_a_launch};
  void* parameters[] = {&call->arguments, &call->scratch, &now};
  for (u32 needed = call->chains > 0; needed == now.number + 1; now.number++) {
    if (IS_CANCELLED) return CANCELLED;
    if (int error = driver.launch(kernel, u32(call->chains), 1, 1, block_threads, 1, 1, 0, stream, parameters, nullptr)) return error;
    if (int error = driver.fetch(&needed, call->scratch, sizeof needed, stream)) return error;
    if (int error = driver.wait(stream)) return error;
  }
  return 0;
}

EXPORTED XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  if (answered_query(frame)) return nullptr;
  XLA_FFI_Stream_Get_Args stream = {XLA_FFI_Stream_Get_Args_STRUCT_SIZE, nullptr, frame->ctx, nullptr};
  if (XLA_FFI_Error* error = frame->api->XLA_FFI_Stream_Get(&stream)) return error;
  Call call = call_of(frame);
  const int status = launch(&call, stream.stream);
  if (status == CANCELLED) return failure(frame, "The call was cancelled.");
  if (status == 0) return nullptr;
  char message[] = "A launch failed with the CUDA error 000";
  for (int rest = status, place = sizeof(message) - 2; rest && message[place] == '0'; rest /= 10) message[place--] += rest % 10;
  return failure(frame, message);
}
