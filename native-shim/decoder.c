// The streaming decoders of zlib, libbz2, libzstd and liblzma, behind one set of calls. Steps run on the pool.
#include "pool.h"

#include <bzlib.h>
#include <errno.h>
#include <limits.h>
#include <lzma.h>
#include <stdlib.h>
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

// As DECODER and STEP in src/native/decoder.ts.
enum { DEFLATE, GZIP, BZIP2, ZSTD, XZ, LZMA, LZIP, FILTERS, CLOSED };
enum { GOING_ON, ENDED, AT_BOUNDARY };

// What inflate leaves in data_type.
#define UNUSED_BITS 63
#define IN_LAST_BLOCK 64
#define BETWEEN_BLOCKS 128
#define GZIP_WRAPPER 16

typedef struct {
  int kind;
  // A step is on the pool, and nothing else may touch the state.
  bool busy;
  union {
    z_stream zlib;
    bz_stream bzip2;
    ZSTD_DCtx *zstd;
    lzma_stream lzma;
  };
} decoder;

typedef struct {
  pool_job job;
  napi_deferred deferred;
  // They keep the decoder and the two buffers alive.
  napi_ref held[3];
  decoder *decoder;
  // A step leaves in these the lengths that it did not use.
  shim_bytes in, out;
  int32_t stop_at_boundary, status, unused_bits;
} step;

static int step_zlib(z_stream *z, step *s) {
  z->next_in = (Bytef *)s->in.data, z->avail_in = s->in.length;
  z->next_out = (Bytef *)s->out.data, z->avail_out = s->out.length;
  int result = inflate(z, s->stop_at_boundary ? Z_BLOCK : Z_NO_FLUSH);
  s->in.length = z->avail_in, s->out.length = z->avail_out;
  s->unused_bits = z->data_type & UNUSED_BITS;
  if (result == Z_STREAM_END) return ENDED;
  if (result != Z_OK && result != Z_BUF_ERROR) return result == Z_MEM_ERROR ? -ENOMEM : -EILSEQ;
  bool boundary = (z->data_type & (BETWEEN_BLOCKS | IN_LAST_BLOCK)) == BETWEEN_BLOCKS;
  return s->stop_at_boundary && boundary ? AT_BOUNDARY : GOING_ON;
}

static int step_bzip2(bz_stream *b, step *s) {
  b->next_in = s->in.data, b->avail_in = s->in.length;
  b->next_out = s->out.data, b->avail_out = s->out.length;
  int result = BZ2_bzDecompress(b);
  s->in.length = b->avail_in, s->out.length = b->avail_out;
  if (result == BZ_OK) return GOING_ON;
  return result == BZ_STREAM_END ? ENDED : result == BZ_MEM_ERROR ? -ENOMEM : -EILSEQ;
}

static int step_zstd(ZSTD_DCtx *context, step *s) {
  ZSTD_inBuffer in = {s->in.data, s->in.length, 0};
  ZSTD_outBuffer out = {s->out.data, s->out.length, 0};
  size_t result = ZSTD_decompressStream(context, &out, &in);
  s->in.length -= in.pos, s->out.length -= out.pos;
  switch (ZSTD_getErrorCode(result)) {
  case ZSTD_error_no_error:
    return result == 0 ? ENDED : GOING_ON;
  case ZSTD_error_memory_allocation:
    return -ENOMEM;
  case ZSTD_error_frameParameter_windowTooLarge:
    return -EFBIG;
  case ZSTD_error_dictionary_wrong:
    return -ENOTSUP;
  default:
    return -EILSEQ;
  }
}

static int status_of_lzma(lzma_ret result) {
  switch (result) {
  case LZMA_OK:
  case LZMA_BUF_ERROR:
    return GOING_ON;
  case LZMA_STREAM_END:
    return ENDED;
  case LZMA_MEM_ERROR:
    return -ENOMEM;
  case LZMA_MEMLIMIT_ERROR:
    return -EFBIG;
  case LZMA_OPTIONS_ERROR:
  case LZMA_UNSUPPORTED_CHECK:
    return -ENOTSUP;
  default:
    return -EILSEQ;
  }
}

static int step_lzma(lzma_stream *l, step *s) {
  l->next_in = (uint8_t *)s->in.data, l->avail_in = s->in.length;
  l->next_out = (uint8_t *)s->out.data, l->avail_out = s->out.length;
  lzma_ret result = lzma_code(l, LZMA_RUN);
  s->in.length = l->avail_in, s->out.length = l->avail_out;
  return status_of_lzma(result);
}

static void step_run(pool_job *job) {
  step *s = (step *)job;
  decoder *d = s->decoder;
  if (d->kind <= GZIP) s->status = step_zlib(&d->zlib, s);
  else if (d->kind == BZIP2) s->status = step_bzip2(&d->bzip2, s);
  else if (d->kind == ZSTD) s->status = step_zstd(d->zstd, s);
  else s->status = step_lzma(&d->lzma, s);
}

static void free_step(napi_env env, step *s) {
  for (int i = 0; env && i < 3; i++)
    if (s->held[i]) napi_delete_reference(env, s->held[i]);
  free(s);
}

static void step_finish(napi_env env, pool_job *job) {
  step *s = (step *)job;
  int64_t numbers[] = {s->status, s->in.length, s->out.length, s->unused_bits};
  napi_value result;
  if (env && napi_create_array_with_length(env, 4, &result) == napi_ok) {
    s->decoder->busy = false;
    for (uint32_t i = 0; i < 4; i++) napi_set_element(env, result, i, shim_number(env, numbers[i]));
    napi_resolve_deferred(env, s->deferred, result);
  }
  free_step(env, s);
}

static void end(decoder *d) {
  if (d->kind <= GZIP) inflateEnd(&d->zlib);
  else if (d->kind == BZIP2) BZ2_bzDecompressEnd(&d->bzip2);
  else if (d->kind == ZSTD) ZSTD_freeDCtx(d->zstd);
  else if (d->kind != CLOSED) lzma_end(&d->lzma);
  d->kind = CLOSED;
}

// A decoder can be busy here only while the environment shuts down, and is then left to the system.
static void finalize(napi_env env, void *data, void *hint) {
  (void)env;
  (void)hint;
  if (((decoder *)data)->busy) return;
  end(data);
  free(data);
}

// The decoder behind a handle, if it is idle and of a kind up to `last_kind`. Otherwise it throws.
static decoder *decoder_of(napi_env env, napi_value handle, int last_kind) {
  decoder *d;
  if (napi_get_value_external(env, handle, (void **)&d) == napi_ok && !d->busy && d->kind <= last_kind) return d;
  napi_throw_type_error(env, NULL, "the decoder is busy, closed or of another kind");
  return NULL;
}

static lzma_ret read_filter(napi_env env, napi_value list, uint32_t index, uint64_t size, lzma_filter *filter) {
  napi_value id, properties;
  void *data;
  size_t length;
  if (napi_get_element(env, list, 2 * index, &id) != napi_ok ||
      napi_get_value_int64(env, id, (int64_t *)&filter->id) != napi_ok ||
      napi_get_element(env, list, 2 * index + 1, &properties) != napi_ok ||
      napi_get_buffer_info(env, properties, &data, &length) != napi_ok)
    return LZMA_OPTIONS_ERROR;
  bool lzma1 = filter->id == 0;
  if (lzma1) filter->id = LZMA_FILTER_LZMA1;
  lzma_ret result = lzma_properties_decode(filter, NULL, data, length);
  if (result != LZMA_OK || !(lzma1 || filter->id == LZMA_FILTER_LZMA2)) return result;
  lzma_options_lzma *options = filter->options;
  if (options->dict_size > size) options->dict_size = size;
#ifdef LZMA_FILTER_LZMA1EXT
  // Without the size, a stream that has no end marker would leave its last bytes in the filters before it.
  if (lzma1) {
    filter->id = LZMA_FILTER_LZMA1EXT;
    options->ext_flags = LZMA_LZMA1EXT_ALLOW_EOPM;
    lzma_set_ext_size(*options, size);
  }
#endif
  return LZMA_OK;
}

static lzma_ret start_filters(napi_env env, lzma_stream *l, napi_value list, uint64_t size, uint64_t limit) {
  lzma_filter filters[LZMA_FILTERS_MAX + 1] = {0};
  uint32_t values = 0;
  napi_get_array_length(env, list, &values);
  uint32_t count = values / 2;
  if (count == 0 || count > LZMA_FILTERS_MAX) return LZMA_OPTIONS_ERROR;
  filters[count].id = LZMA_VLI_UNKNOWN;
  lzma_ret result = LZMA_OK;
  for (uint32_t i = 0; result == LZMA_OK && i < count; i++) result = read_filter(env, list, i, size, &filters[i]);
  if (result == LZMA_OK) {
    uint64_t needed = lzma_raw_decoder_memusage(filters);
    result = needed != UINT64_MAX && needed > limit ? LZMA_MEMLIMIT_ERROR : lzma_raw_decoder(l, filters);
  }
  for (uint32_t i = 0; i < count; i++) free(filters[i].options);
  return result;
}

static int start(napi_env env, decoder *d, uint64_t limit, napi_value filters, uint64_t size) {
  switch (d->kind) {
  case DEFLATE:
  case GZIP:
    return inflateInit2(&d->zlib, d->kind == GZIP ? MAX_WBITS + GZIP_WRAPPER : -MAX_WBITS) == Z_OK ? 0 : -ENOMEM;
  case BZIP2:
    return BZ2_bzDecompressInit(&d->bzip2, 0, 0) == BZ_OK ? 0 : -ENOMEM;
  case ZSTD:
    if (!(d->zstd = ZSTD_createDCtx())) return -ENOMEM;
    ZSTD_DCtx_setParameter(d->zstd, ZSTD_d_windowLogMax, 63 - __builtin_clzll(limit | 1));
    return 0;
  case XZ:
    return status_of_lzma(lzma_stream_decoder(&d->lzma, limit, LZMA_TELL_UNSUPPORTED_CHECK));
  case LZMA:
    return status_of_lzma(lzma_alone_decoder(&d->lzma, limit));
  case LZIP:
#if LZMA_VERSION >= 50040002
    return status_of_lzma(lzma_lzip_decoder(&d->lzma, limit, 0));
#else
    return -ENOTSUP;
#endif
  default:
    return status_of_lzma(start_filters(env, &d->lzma, filters, size, limit));
  }
}

static napi_value open_decoder(napi_env env, napi_callback_info info) {
  int32_t kind;
  int64_t limit, size;
  napi_value filters, handle;
  if (!shim_args(env, info, "ilvl", &kind, &limit, &filters, &size)) return NULL;
  if (kind < 0 || kind >= CLOSED) return shim_number(env, -EINVAL);
  decoder *d = calloc(1, sizeof *d);
  if (!d) return shim_number(env, -ENOMEM);
  d->kind = kind;
  int status = start(env, d, limit, filters, size);
  if (status == 0 && napi_create_external(env, d, finalize, NULL, &handle) == napi_ok) return handle;
  finalize(env, d, NULL);
  return shim_number(env, status ? status : -ENOMEM);
}

static napi_value step_decoder(napi_env env, napi_callback_info info) {
  napi_value values[3], promise;
  step asked = {.job = {.run = step_run, .finish = step_finish}};
  if (!shim_args(env, info, "vvvi", &values[0], &values[1], &values[2], &asked.stop_at_boundary) ||
      !shim_args(env, info, "vbb", &values[0], &asked.in, &asked.out) ||
      !(asked.decoder = decoder_of(env, values[0], FILTERS)))
    return NULL;
  step *s = asked.in.length <= UINT_MAX && asked.out.length <= UINT_MAX ? malloc(sizeof *s) : NULL;
  bool ok = s;
  if (ok) *s = asked;
  for (int i = 0; ok && i < 3; i++) ok = napi_create_reference(env, values[i], 1, &s->held[i]) == napi_ok;
  if (ok && napi_create_promise(env, &s->deferred, &promise) == napi_ok && pool_submit(env, &s->job)) {
    asked.decoder->busy = true;
    return promise;
  }
  if (s) free_step(env, s);
  napi_throw_error(env, "ENOMEM", "cannot queue work for the codec threads");
  return NULL;
}

static napi_value close_decoder(napi_env env, napi_callback_info info) {
  napi_value handle;
  decoder *d;
  if (shim_args(env, info, "v", &handle) && (d = decoder_of(env, handle, CLOSED))) end(d);
  return NULL;
}

static napi_value get_window(napi_env env, napi_callback_info info) {
  napi_value handle, window;
  decoder *d;
  if (!shim_args(env, info, "v", &handle) || !(d = decoder_of(env, handle, GZIP))) return NULL;
  Bytef bytes[1 << MAX_WBITS];
  uInt length = 0;
  inflateGetDictionary(&d->zlib, bytes, &length);
  return napi_create_buffer_copy(env, length, bytes, NULL, &window) == napi_ok ? window : NULL;
}

static napi_value resume_deflate(napi_env env, napi_callback_info info) {
  napi_value handle;
  shim_bytes window;
  int32_t count, bits;
  decoder *d;
  if (!shim_args(env, info, "vbii", &handle, &window, &count, &bits) || !(d = decoder_of(env, handle, DEFLATE)))
    return NULL;
  bool ok = inflatePrime(&d->zlib, count, bits) == Z_OK &&
            (window.length == 0 || inflateSetDictionary(&d->zlib, (Bytef *)window.data, window.length) == Z_OK);
  return shim_number(env, ok ? 0 : -ENOMEM);
}

void shim_init_decoder(napi_env env, napi_value exports) {
  shim_export(env, exports, "openDecoder", open_decoder);
  shim_export(env, exports, "stepDecoder", step_decoder);
  shim_export(env, exports, "closeDecoder", close_decoder);
  shim_export(env, exports, "deflateWindow", get_window);
  shim_export(env, exports, "resumeDeflate", resume_deflate);
}
