// Argon2 from libargon2, which is loaded when it is first needed.
#include "pool.h"

#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>

#define ARGON2_VERSION 0x13
#define ARGON2_NO_MEMORY (-22)
#define BUFFERS 3

static int (*argon2_hash)(uint32_t passes, uint32_t kibibytes, uint32_t lanes, const void *secret, size_t secret_length,
                          const void *salt, size_t salt_length, void *hash, size_t hash_length, char *encoded,
                          size_t encoded_length, int type, uint32_t version);

typedef struct {
  pool_job job;
  shim_bytes secret, salt, out;
  int32_t type, passes, kibibytes, lanes;
  int status;
  napi_deferred deferred;
  napi_ref buffers[BUFFERS];
} work;

static void run(pool_job *job) {
  work *w = (work *)job;
  int result = argon2_hash(w->passes, w->kibibytes, w->lanes, w->secret.data, w->secret.length, w->salt.data,
                           w->salt.length, w->out.data, w->out.length, NULL, 0, w->type, ARGON2_VERSION);
  w->status = result == 0 ? 0 : result == ARGON2_NO_MEMORY ? -ENOMEM : -EINVAL;
}

static void finish(napi_env env, pool_job *job) {
  work *w = (work *)job;
  if (env && w->deferred) napi_resolve_deferred(env, w->deferred, shim_number(env, w->status));
  for (int i = 0; env && i < BUFFERS; i++)
    if (w->buffers[i]) napi_delete_reference(env, w->buffers[i]);
  free(w);
}

static napi_value argon2(napi_env env, napi_callback_info info) {
  napi_value values[BUFFERS], promise;
  work asked = {.job = {.run = run, .finish = finish}};
  if (!shim_args(env, info, "bbbiiii", &asked.secret, &asked.salt, &asked.out, &asked.type, &asked.passes,
                 &asked.kibibytes, &asked.lanes) ||
      !shim_args(env, info, "vvv", &values[0], &values[1], &values[2]))
    return NULL;
  void *library = argon2_hash ? NULL : dlopen("libargon2.so.1", RTLD_NOW);
  if (library) *(void **)&argon2_hash = dlsym(library, "argon2_hash");
  if (!argon2_hash) return NULL;
  work *w = malloc(sizeof *w);
  if (w) {
    *w = asked;
    bool ok = true;
    for (int i = 0; ok && i < BUFFERS; i++) ok = napi_create_reference(env, values[i], 1, &w->buffers[i]) == napi_ok;
    if (ok && napi_create_promise(env, &w->deferred, &promise) == napi_ok && pool_submit(env, &w->job)) return promise;
    finish(env, &w->job);
  }
  napi_throw_error(env, "ENOMEM", "cannot queue the key derivation");
  return NULL;
}

void shim_init_argon2(napi_env env, napi_value exports) { shim_export(env, exports, "argon2", argon2); }
