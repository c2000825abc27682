// What the addons' parts share. A system call's failure is returned as -errno, never thrown.
#ifndef VDMOUNT_SHIM_H
#define VDMOUNT_SHIM_H

#include <node_api.h>
#include <stdbool.h>
#include <stdint.h>

typedef struct {
  char *data;
  size_t length;
} shim_bytes;

// Reads a call's arguments by `types`, one letter and one pointer each: i int32_t, l int64_t,
// b shim_bytes (a Buffer), v napi_value. Throws a TypeError and returns false on a mismatch.
bool shim_args(napi_env env, napi_callback_info info, const char *types, ...);

napi_value shim_number(napi_env env, int64_t value);
void shim_export(napi_env env, napi_value exports, const char *name, napi_callback function);

void shim_init_io(napi_env env, napi_value exports);
void shim_init_codec(napi_env env, napi_value exports);
void shim_init_decoder(napi_env env, napi_value exports);
void shim_init_cipher(napi_env env, napi_value exports);
void shim_init_argon2(napi_env env, napi_value exports);
void shim_init_notify(napi_env env, napi_value exports);
void shim_init_detach(napi_env env, napi_value exports);
void shim_init_socket(napi_env env, napi_value exports);

#endif
