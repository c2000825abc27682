// libdeflate, libzstd and liblzfse, on the calling thread or in batches on the pool.
// Every method turns one buffer into another, and returns the length made or -errno.
#include "pool.h"

#include <dlfcn.h>
#include <endian.h>
#include <errno.h>
#include <libdeflate.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <zstd.h>

// The lowest levels whose results are no larger than qemu-img's, for small blocks too.
#define DEFLATE_LEVEL 6
#define ZSTD_LEVEL 3
// Its results are no larger than those of zlib's fastest level.
#define QUICK_DEFLATE_LEVEL 1

// Costly to make, so each thread keeps its own.
typedef struct {
  struct libdeflate_decompressor *inflater;
  struct libdeflate_compressor *deflater, *quick_deflater;
  ZSTD_DCtx *zstd_decoder;
  ZSTD_CCtx *zstd_encoder;
} contexts;

static __thread contexts mine;
static pthread_key_t at_thread_exit;

static void free_contexts(void *data) {
  contexts *c = data;
  libdeflate_free_decompressor(c->inflater);
  libdeflate_free_compressor(c->deflater);
  libdeflate_free_compressor(c->quick_deflater);
  ZSTD_freeDCtx(c->zstd_decoder);
  ZSTD_freeCCtx(c->zstd_encoder);
}

static void create_key(void) { pthread_key_create(&at_thread_exit, free_contexts); }

#define HAVE(context, create) (mine.context || (pthread_setspecific(at_thread_exit, &mine), mine.context = create))

static int64_t inflate_with(__typeof__(libdeflate_zlib_decompress_ex) inflate, shim_bytes in, shim_bytes out) {
  if (!HAVE(inflater, libdeflate_alloc_decompressor())) return -ENOMEM;
  size_t used, made;
  enum libdeflate_result result = inflate(mine.inflater, in.data, in.length, out.data, out.length, &used, &made);
  if (result == LIBDEFLATE_SUCCESS) return made;
  return result == LIBDEFLATE_INSUFFICIENT_SPACE ? -EOVERFLOW : -EILSEQ;
}

static int64_t decode_deflate(shim_bytes in, shim_bytes out) {
  return inflate_with(libdeflate_deflate_decompress_ex, in, out);
}

static int64_t decode_zlib(shim_bytes in, shim_bytes out) { return inflate_with(libdeflate_zlib_decompress_ex, in, out); }

// Frame after frame until `out` is full. What follows is not looked at.
static int64_t decode_zstd(shim_bytes in, shim_bytes out) {
  if (!HAVE(zstd_decoder, ZSTD_createDCtx())) return -ENOMEM;
  for (size_t used = 0, made = 0; made < out.length;) {
    size_t frame = ZSTD_findFrameCompressedSize(in.data + used, in.length - used);
    if (ZSTD_isError(frame) || frame == 0) return -EILSEQ;
    size_t length = ZSTD_decompressDCtx(mine.zstd_decoder, out.data + made, out.length - made, in.data + used, frame);
    if (ZSTD_isError(length)) return -EILSEQ;
    used += frame;
    made += length;
  }
  return out.length;
}

// Plain bytes, then their Adler-32, little-endian.
static int64_t decode_checksummed(shim_bytes in, shim_bytes out) {
  uint32_t sum;
  if (in.length < out.length + sizeof sum) return -EILSEQ;
  memcpy(&sum, in.data + out.length, sizeof sum);
  if (le32toh(sum) != libdeflate_adler32(1, in.data, out.length)) return -EILSEQ;
  memcpy(out.data, in.data, out.length);
  return out.length;
}

// Not every distribution has liblzfse, so it is loaded when an image needs it.
static size_t (*lzfse_decode_buffer)(uint8_t *out, size_t out_length, const uint8_t *in, size_t in_length, void *scratch);

static void find_lzfse(void) {
  void *library = dlopen("liblzfse.so.1", RTLD_NOW);
  if (!library) library = dlopen("liblzfse.so", RTLD_NOW);
  if (library) lzfse_decode_buffer = dlsym(library, "lzfse_decode_buffer");
}

static napi_value load_lzfse(napi_env env, napi_callback_info info) {
  (void)info;
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, find_lzfse);
  return shim_number(env, lzfse_decode_buffer != NULL);
}

// The library stops without a word when its buffer is full, so it gets one with a byte to spare.
static int64_t decode_lzfse(shim_bytes in, shim_bytes out) {
  if (!lzfse_decode_buffer) return -ENOTSUP;
  uint8_t *roomy = calloc(1, out.length + 1);
  if (!roomy) return -ENOMEM;
  size_t made = lzfse_decode_buffer(roomy, out.length + 1, (const uint8_t *)in.data, in.length, NULL);
  if (made <= out.length) memcpy(out.data, roomy, made);
  free(roomy);
  return made == 0 ? -EILSEQ : made > out.length ? -EOVERFLOW : (int64_t)made;
}

static int64_t deflate_with(__typeof__(libdeflate_zlib_compress) deflate, struct libdeflate_compressor *deflater,
                            shim_bytes in, shim_bytes out) {
  size_t made = deflate(deflater, in.data, in.length, out.data, out.length);
  return made ? (int64_t)made : -EOVERFLOW;
}

static int64_t encode_deflate(shim_bytes in, shim_bytes out) {
  if (!HAVE(deflater, libdeflate_alloc_compressor(DEFLATE_LEVEL))) return -ENOMEM;
  return deflate_with(libdeflate_deflate_compress, mine.deflater, in, out);
}

static int64_t encode_zlib(shim_bytes in, shim_bytes out) {
  if (!HAVE(deflater, libdeflate_alloc_compressor(DEFLATE_LEVEL))) return -ENOMEM;
  return deflate_with(libdeflate_zlib_compress, mine.deflater, in, out);
}

static int64_t encode_quick_zlib(shim_bytes in, shim_bytes out) {
  if (!HAVE(quick_deflater, libdeflate_alloc_compressor(QUICK_DEFLATE_LEVEL))) return -ENOMEM;
  return deflate_with(libdeflate_zlib_compress, mine.quick_deflater, in, out);
}

static int64_t encode_zstd(shim_bytes in, shim_bytes out) {
  if (!HAVE(zstd_encoder, ZSTD_createCCtx())) return -ENOMEM;
  size_t made = ZSTD_compressCCtx(mine.zstd_encoder, out.data, out.length, in.data, in.length, ZSTD_LEVEL);
  return ZSTD_isError(made) ? -EOVERFLOW : (int64_t)made;
}

typedef int64_t (*method)(shim_bytes in, shim_bytes out);

// In the order of METHOD in src/native/codec.ts.
static const method METHODS[] = {decode_deflate, decode_zlib, decode_zstd, decode_checksummed,
                                 encode_deflate, encode_zstd, decode_lzfse, encode_zlib, encode_quick_zlib};

static method method_at(uint32_t index) { return index < sizeof METHODS / sizeof *METHODS ? METHODS[index] : NULL; }

static napi_value transcode(napi_env env, napi_callback_info info) {
  int32_t index;
  shim_bytes in, out;
  if (!shim_args(env, info, "ibb", &index, &in, &out)) return NULL;
  method run = method_at(index);
  return shim_number(env, run ? run(in, out) : -EINVAL);
}

static napi_value adler32(napi_env env, napi_callback_info info) {
  shim_bytes in;
  if (!shim_args(env, info, "b", &in)) return NULL;
  return shim_number(env, libdeflate_adler32(1, in.data, in.length));
}

static napi_value crc32(napi_env env, napi_callback_info info) {
  shim_bytes in;
  int64_t before;
  if (!shim_args(env, info, "bl", &in, &before)) return NULL;
  // An empty buffer may have no address, which the library takes for a request to start afresh.
  return shim_number(env, in.length ? libdeflate_crc32(before, in.data, in.length) : before);
}

typedef struct {
  method run;
  shim_bytes in, out;
  int64_t result;
} step;

typedef struct {
  pool_job job;
  napi_deferred deferred;
  // The caller's list, which keeps the buffers alive.
  napi_ref list;
  uint32_t count;
  step steps[];
} batch;

static void batch_run(pool_job *job) {
  batch *b = (batch *)job;
  for (step *s = b->steps; s < b->steps + b->count; s++) s->result = s->run(s->in, s->out);
}

static void batch_finish(napi_env env, pool_job *job) {
  batch *b = (batch *)job;
  napi_value results;
  if (env && napi_create_array_with_length(env, b->count, &results) == napi_ok) {
    for (uint32_t i = 0; i < b->count; i++) napi_set_element(env, results, i, shim_number(env, b->steps[i].result));
    napi_resolve_deferred(env, b->deferred, results);
  }
  if (env) napi_delete_reference(env, b->list);
  free(b);
}

static bool bytes_at(napi_env env, napi_value list, uint32_t at, shim_bytes *bytes) {
  napi_value value;
  return napi_get_element(env, list, at, &value) == napi_ok &&
         napi_get_buffer_info(env, value, (void **)&bytes->data, &bytes->length) == napi_ok;
}

#define VALUES_PER_STEP 3

static bool step_at(napi_env env, napi_value list, uint32_t at, step *s) {
  napi_value value;
  uint32_t index;
  return napi_get_element(env, list, at, &value) == napi_ok && napi_get_value_uint32(env, value, &index) == napi_ok &&
         (s->run = method_at(index)) && bytes_at(env, list, at + 1, &s->in) && bytes_at(env, list, at + 2, &s->out);
}

static napi_value transcode_batch(napi_env env, napi_callback_info info) {
  napi_value list, promise;
  if (!shim_args(env, info, "v", &list)) return NULL;
  uint32_t values = 0;
  bool ok = napi_get_array_length(env, list, &values) == napi_ok;
  uint32_t count = values / VALUES_PER_STEP;
  batch *b = ok ? malloc(sizeof *b + count * sizeof(step)) : NULL;
  if ((ok = b)) *b = (batch){.job = {.run = batch_run, .finish = batch_finish}, .count = count};
  for (uint32_t i = 0; ok && i < count; i++) ok = step_at(env, list, i * VALUES_PER_STEP, &b->steps[i]);
  if (ok && napi_create_reference(env, list, 1, &b->list) == napi_ok) {
    if (napi_create_promise(env, &b->deferred, &promise) == napi_ok && pool_submit(env, &b->job)) return promise;
    napi_delete_reference(env, b->list);
  }
  free(b);
  napi_throw_error(env, "ENOMEM", "cannot queue work for the codec threads");
  return NULL;
}

void shim_init_codec(napi_env env, napi_value exports) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, create_key);
  shim_export(env, exports, "transcode", transcode);
  shim_export(env, exports, "transcodeBatch", transcode_batch);
  shim_export(env, exports, "loadLzfse", load_lzfse);
  shim_export(env, exports, "adler32", adler32);
  shim_export(env, exports, "crc32", crc32);
}
