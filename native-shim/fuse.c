#include "shim.h"

void shim_init_fuse(napi_env env, napi_value exports) {
  (void)env;
  (void)exports;
}
