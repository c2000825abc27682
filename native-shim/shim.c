#include "shim.h"

NAPI_MODULE_INIT() {
  shim_init_io(env, exports);
  shim_init_codec(env, exports);
  shim_init_decoder(env, exports);
  shim_init_cipher(env, exports);
  shim_init_argon2(env, exports);
  shim_init_notify(env, exports);
  shim_init_detach(env, exports);
  shim_init_socket(env, exports);
  return exports;
}
