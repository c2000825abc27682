// Arguments and results of calls from JavaScript. Both addons are linked with this.
#include "shim.h"

#include <stdarg.h>
#include <string.h>

#define MAX_ARGS 8

static napi_status convert(napi_env env, char type, napi_value value, void *out) {
  switch (type) {
  case 'i':
    return napi_get_value_int32(env, value, out);
  case 'l':
    return napi_get_value_int64(env, value, out);
  case 'b': {
    shim_bytes *bytes = out;
    return napi_get_buffer_info(env, value, (void **)&bytes->data, &bytes->length);
  }
  default:
    *(napi_value *)out = value;
    return napi_ok;
  }
}

bool shim_args(napi_env env, napi_callback_info info, const char *types, ...) {
  napi_value values[MAX_ARGS];
  size_t wanted = strlen(types), given = wanted;
  bool ok = wanted <= MAX_ARGS && napi_get_cb_info(env, info, &given, values, NULL, NULL) == napi_ok;
  va_list outs;
  va_start(outs, types);
  for (size_t i = 0; ok && i < wanted; i++) ok = convert(env, types[i], values[i], va_arg(outs, void *)) == napi_ok;
  va_end(outs);
  if (!ok) napi_throw_type_error(env, NULL, "wrong arguments to the native shim");
  return ok;
}

napi_value shim_number(napi_env env, int64_t value) {
  napi_value result = NULL;
  if (value == (int32_t)value) napi_create_int32(env, (int32_t)value, &result);
  else napi_create_int64(env, value, &result);
  return result;
}

void shim_export(napi_env env, napi_value exports, const char *name, napi_callback function) {
  napi_value value;
  if (napi_create_function(env, name, NAPI_AUTO_LENGTH, function, NULL, &value) == napi_ok)
    napi_set_named_property(env, exports, name, value);
}
