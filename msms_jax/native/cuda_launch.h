// Launches cuda_kernel.h or cuda_team.h on XLA's stream. This is host code, and knows the driver only through `configure`.
using LaunchKernel = int (*)(void* kernel, u32 grid_x, u32 grid_y, u32 grid_z, u32 block_x, u32 block_y, u32 block_z,
                             u32 shared_bytes, void* stream, void** parameters, void** extra);
static LaunchKernel launch_kernel;
static void* kernel;
static u32 block_threads;

EXPORTED void configure(LaunchKernel launch, void* loaded_kernel, u32 threads) {
  launch_kernel = launch, kernel = loaded_kernel, block_threads = threads;
}

// Each chain has a block.
EXPORTED int launch(Call* call, void* stream) {
  void* parameters[] = {&call->arguments, &call->scratch};
  return call->chains ? launch_kernel(kernel, u32(call->chains), 1, 1, block_threads, 1, 1, 0, stream, parameters, nullptr) : 0;
}

EXPORTED XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  if (answered_query(frame)) return nullptr;
  XLA_FFI_Stream_Get_Args stream = {XLA_FFI_Stream_Get_Args_STRUCT_SIZE, nullptr, frame->ctx, nullptr};
  if (XLA_FFI_Error* error = frame->api->XLA_FFI_Stream_Get(&stream)) return error;
  Call call = call_of(frame);
  const int status = launch(&call, stream.stream);
  if (status == 0) return nullptr;
  char message[] = "cuLaunchKernel failed with the CUDA error 000";
  for (int rest = status, place = sizeof(message) - 2; rest && message[place] == '0'; rest /= 10) message[place--] += rest % 10;
  return failure(frame, message);
}
