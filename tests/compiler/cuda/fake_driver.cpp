// A stand-in for NVIDIA's driver, with the prototypes of cuda.h. Its "cubin" is the path of a
// library that was built with grid.h. Like the driver, it refuses work outside a context.
#include <dlfcn.h>

#if __has_include(<cuda.h>)
#include <cuda.h>  // A prototype below that differs from NVIDIA's then fails to compile.
#else
typedef int CUresult, CUdevice;
typedef struct Opaque *CUcontext, *CUmodule, *CUfunction, *CUstream;
#endif

static thread_local int contexts;
static CUresult status(bool fine) { return CUresult(fine ? 0 : 1); }

extern "C" {
long long launches, last_stream, failing;

CUresult cuGetErrorString(CUresult, const char** text) { return *text = "invalid argument", status(true); }
CUresult cuDeviceGet(CUdevice* device, int ordinal) { return *device = ordinal + 7, status(true); }
CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  return *context = CUcontext(&launches), status(device >= 7);
}
CUresult cuCtxPushCurrent_v2(CUcontext context) { return ++contexts, status(context == CUcontext(&launches)); }
CUresult cuCtxPopCurrent_v2(CUcontext*) { return status(contexts-- == 1); }
CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  return status(contexts && (*module = CUmodule(dlopen((const char*)image, RTLD_NOW))));
}
CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  return *function = CUfunction(dlsym(module, "emulated")), status(contexts && dlsym(module, name));
}
CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned blocks_y, unsigned blocks_z,
                        unsigned threads, unsigned threads_y, unsigned threads_z, unsigned shared,
                        CUstream stream, void** parameters, void** extra) {
  if (failing || !contexts || !blocks || blocks_y * blocks_z * threads_y * threads_z != 1 || shared || extra)
    return status(false);
  ++launches, last_stream = (long long)stream;
  return status(((bool (*)(unsigned, unsigned, void*))function)(blocks, threads, parameters[0]));
}
}
