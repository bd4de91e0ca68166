// A CPU runs a call's chains one after another, in one scratch space.
__attribute__((noinline)) static void run_chain(const Arguments<BUFFERS>& arguments, i64 number, Work* __restrict work) {
  chain(arguments, number, work);
}

EXPORTED XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  if (answered_query(frame)) return nullptr;
  const Call call = call_of(frame);
  for (i64 number = 0; number < call.chains; number++) run_chain(call.arguments, number, (Work*)call.scratch);
  return nullptr;
}
