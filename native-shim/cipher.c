// Ciphers that take each sector on its own, many sectors a call. node:crypto needs a new object for each.
#include "pool.h"

#include <errno.h>
#include <libdeflate.h>
#include <stdlib.h>
#include <string.h>

// Node brings OpenSSL, but not every build of it brings the headers.
typedef struct evp_cipher_st EVP_CIPHER;
typedef struct evp_cipher_ctx_st EVP_CIPHER_CTX;
const EVP_CIPHER *EVP_get_cipherbyname(const char *name);
EVP_CIPHER_CTX *EVP_CIPHER_CTX_new(void);
void EVP_CIPHER_CTX_free(EVP_CIPHER_CTX *);
int EVP_CIPHER_CTX_copy(EVP_CIPHER_CTX *to, const EVP_CIPHER_CTX *from);
int EVP_CIPHER_CTX_set_key_length(EVP_CIPHER_CTX *, int length);
int EVP_CIPHER_CTX_set_padding(EVP_CIPHER_CTX *, int padding);
int EVP_CipherInit_ex(EVP_CIPHER_CTX *, const EVP_CIPHER *, void *engine, const void *key, const void *iv, int encrypt);
int EVP_CipherUpdate(EVP_CIPHER_CTX *, void *out, int *made, const void *in, int length);
void ERR_clear_error(void);

#define IV_SIZE 16
#define MAX_NAME 64

// One direction of a cipher. Only one thread at a time may use it.
typedef struct {
  EVP_CIPHER_CTX *data, *iv;
  int32_t sector_size, iv_step, skips_zeros;
} cipher;

static void release(cipher *c) {
  EVP_CIPHER_CTX_free(c->data);
  EVP_CIPHER_CTX_free(c->iv);
}

static EVP_CIPHER_CTX *keyed(napi_env env, napi_value name, shim_bytes key, int encrypt) {
  char text[MAX_NAME];
  if (napi_get_value_string_latin1(env, name, text, sizeof text, NULL) != napi_ok) return NULL;
  const EVP_CIPHER *kind = EVP_get_cipherbyname(text);
  EVP_CIPHER_CTX *context = kind ? EVP_CIPHER_CTX_new() : NULL;
  if (context && EVP_CipherInit_ex(context, kind, NULL, NULL, NULL, encrypt) == 1 &&
      EVP_CIPHER_CTX_set_key_length(context, key.length) == 1 &&
      EVP_CipherInit_ex(context, NULL, NULL, key.data, NULL, encrypt) == 1 && EVP_CIPHER_CTX_set_padding(context, 0) == 1)
    return context;
  EVP_CIPHER_CTX_free(context);
  ERR_clear_error();
  return NULL;
}

static void finalize(napi_env env, void *data, void *hint) {
  (void)env;
  (void)hint;
  release(data);
  free(data);
}

static napi_value open_cipher(napi_env env, napi_callback_info info) {
  napi_value name, iv_name, handle;
  shim_bytes key, iv_key;
  int32_t encrypt;
  cipher asked = {0};
  if (!shim_args(env, info, "vbvbiiii", &name, &key, &iv_name, &iv_key, &encrypt, &asked.sector_size, &asked.iv_step,
                 &asked.skips_zeros))
    return NULL;
  if (asked.sector_size < IV_SIZE) return shim_number(env, -EINVAL);
  cipher *c = malloc(sizeof *c);
  if (!c) return shim_number(env, -ENOMEM);
  *c = asked;
  c->data = keyed(env, name, key, encrypt);
  if (iv_key.length) c->iv = keyed(env, iv_name, iv_key, 1);
  if (c->data && (c->iv || !iv_key.length) && napi_create_external(env, c, finalize, NULL, &handle) == napi_ok)
    return handle;
  finalize(env, c, NULL);
  return shim_number(env, -EINVAL);
}

static bool whole(EVP_CIPHER_CTX *context, void *out, const void *in, int length) {
  int made;
  return EVP_CipherUpdate(context, out, &made, in, length) == 1 && made == length;
}

typedef struct {
  pool_job job;
  cipher cipher;
  shim_bytes in, out;
  int64_t first_iv;
  int status;
  napi_deferred deferred;
  napi_ref buffers[2];
} work;

static void run(pool_job *job) {
  work *w = (work *)job;
  const cipher *c = &w->cipher;
  uint64_t number = w->first_iv;
  for (size_t at = 0; at < w->in.length; at += c->sector_size, number += c->iv_step) {
    const char *in = w->in.data + at;
    char *out = w->out.data + at;
    if (c->skips_zeros && in[0] == 0 && memcmp(in, in + 1, c->sector_size - 1) == 0) {
      if (out != in) memset(out, 0, c->sector_size);
      continue;
    }
    uint8_t iv[IV_SIZE] = {0};
    for (int i = 0; i < 8; i++) iv[i] = number >> 8 * i;
    if ((c->iv && !whole(c->iv, iv, iv, IV_SIZE)) || EVP_CipherInit_ex(c->data, NULL, NULL, NULL, iv, -1) != 1 ||
        !whole(c->data, out, in, c->sector_size)) {
      ERR_clear_error();
      w->status = -EINVAL;
      return;
    }
  }
}

static bool work_of(napi_env env, napi_callback_info info, work *w) {
  napi_value handle;
  cipher *c;
  if (!shim_args(env, info, "vbbl", &handle, &w->in, &w->out, &w->first_iv)) return false;
  if (napi_get_value_external(env, handle, (void **)&c) != napi_ok || w->in.length != w->out.length ||
      w->in.length % c->sector_size != 0) {
    napi_throw_range_error(env, NULL, "a cipher takes whole sectors");
    return false;
  }
  w->cipher = *c;
  return true;
}

static napi_value cipher_sectors(napi_env env, napi_callback_info info) {
  work w = {0};
  if (!work_of(env, info, &w)) return NULL;
  run(&w.job);
  return shim_number(env, w.status);
}

static void finish(napi_env env, pool_job *job) {
  work *w = (work *)job;
  if (env && w->deferred) napi_resolve_deferred(env, w->deferred, shim_number(env, w->status));
  for (int i = 0; env && i < 2; i++)
    if (w->buffers[i]) napi_delete_reference(env, w->buffers[i]);
  release(&w->cipher);
  free(w);
}

static EVP_CIPHER_CTX *copy_of(const EVP_CIPHER_CTX *context) {
  EVP_CIPHER_CTX *copy = context ? EVP_CIPHER_CTX_new() : NULL;
  if (copy && EVP_CIPHER_CTX_copy(copy, context) == 1) return copy;
  EVP_CIPHER_CTX_free(copy);
  return NULL;
}

static napi_value cipher_sectors_in_pool(napi_env env, napi_callback_info info) {
  napi_value values[3], promise;
  work asked = {.job = {.run = run, .finish = finish}};
  if (!work_of(env, info, &asked) || !shim_args(env, info, "vvv", &values[0], &values[1], &values[2])) return NULL;
  work *w = malloc(sizeof *w);
  if (w) {
    *w = asked;
    w->cipher.data = copy_of(asked.cipher.data);
    w->cipher.iv = copy_of(asked.cipher.iv);
    bool ok = w->cipher.data && (w->cipher.iv || !asked.cipher.iv);
    for (int i = 0; ok && i < 2; i++) ok = napi_create_reference(env, values[i + 1], 1, &w->buffers[i]) == napi_ok;
    if (ok && napi_create_promise(env, &w->deferred, &promise) == napi_ok && pool_submit(env, &w->job)) return promise;
    finish(env, &w->job);
  }
  napi_throw_error(env, "ENOMEM", "cannot queue work for the cipher's threads");
  return NULL;
}

static napi_value checksum_sectors(napi_env env, napi_callback_info info) {
  shim_bytes in, out;
  int32_t size;
  if (!shim_args(env, info, "bib", &in, &size, &out)) return NULL;
  if (size <= 0 || in.length % size != 0 || out.length < in.length / size * 4) {
    napi_throw_range_error(env, NULL, "checksums take whole sectors, and four bytes each");
    return NULL;
  }
  for (size_t at = 0; at < in.length; at += size) {
    uint32_t crc = libdeflate_crc32(0, in.data + at, size);
    for (int i = 0; i < 4; i++) *out.data++ = crc >> 8 * i;
  }
  return NULL;
}

void shim_init_cipher(napi_env env, napi_value exports) {
  shim_export(env, exports, "openCipher", open_cipher);
  shim_export(env, exports, "cipherSectors", cipher_sectors);
  shim_export(env, exports, "cipherSectorsInPool", cipher_sectors_in_pool);
  shim_export(env, exports, "checksumSectors", checksum_sectors);
}
