// The file system calls that Node lacks.
#include "shim.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <unistd.h>

static napi_value outcome(napi_env env, int64_t result) { return shim_number(env, result < 0 ? -errno : result); }

static napi_value read_cached(napi_env env, napi_callback_info info) {
  int32_t fd;
  shim_bytes into;
  int64_t offset;
  if (!shim_args(env, info, "ibl", &fd, &into, &offset)) return NULL;
  struct iovec part = {into.data, into.length};
  return outcome(env, preadv2(fd, &part, 1, offset, RWF_NOWAIT));
}

static napi_value bytes_to_boundary(napi_env env, napi_callback_info info) {
  shim_bytes bytes;
  int32_t unit;
  if (!shim_args(env, info, "bi", &bytes, &unit)) return NULL;
  return shim_number(env, -(uintptr_t)bytes.data & (unit - 1));
}

static napi_value lasting_buffer(napi_env env, napi_callback_info info) {
  int32_t length;
  napi_value buffer = NULL;
  if (!shim_args(env, info, "i", &length)) return NULL;
  void *data = calloc(1, length);
  if (data) napi_create_external_buffer(env, length, data, NULL, NULL, &buffer);
  else napi_throw_range_error(env, NULL, "out of memory");
  return buffer;
}

static napi_value seek(napi_env env, napi_callback_info info) {
  int32_t fd, whence;
  int64_t offset;
  if (!shim_args(env, info, "ili", &fd, &offset, &whence)) return NULL;
  return outcome(env, lseek(fd, offset, whence));
}

static napi_value reserve(napi_env env, napi_callback_info info) {
  int32_t fd;
  int64_t offset, length;
  if (!shim_args(env, info, "ill", &fd, &offset, &length)) return NULL;
  return outcome(env, fallocate(fd, FALLOC_FL_KEEP_SIZE, offset, length));
}

static napi_value file_system_type(napi_env env, napi_callback_info info) {
  int32_t fd;
  struct statfs facts;
  if (!shim_args(env, info, "i", &fd)) return NULL;
  return outcome(env, fstatfs(fd, &facts) < 0 ? -1 : (int64_t)(uint32_t)facts.f_type);
}

static napi_value memory_file(napi_env env, napi_callback_info info) {
  (void)info;
  return outcome(env, memfd_create("vdmount", MFD_CLOEXEC));
}

static napi_value lock_byte(napi_env env, napi_callback_info info) {
  int32_t fd, byte;
  if (!shim_args(env, info, "ii", &fd, &byte)) return NULL;
  struct flock lock = {.l_type = F_RDLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
  return outcome(env, fcntl(fd, F_OFD_SETLK, &lock));
}

static napi_value probe_byte(napi_env env, napi_callback_info info) {
  int32_t fd, byte;
  if (!shim_args(env, info, "ii", &fd, &byte)) return NULL;
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
  return outcome(env, fcntl(fd, F_OFD_GETLK, &lock) < 0 ? -1 : lock.l_type != F_UNLCK);
}

// A call that may block, and so runs on libuv's pool.
typedef struct job {
  napi_async_work work;
  napi_deferred deferred;
  int (*call)(const struct job *); // gives 0 or an errno
  int32_t fd, mode, error;
  int64_t offset, length;
  int32_t other_fd;
  int64_t other_offset;
} job;

static void run_job(napi_env env, void *data) {
  (void)env;
  job *j = data;
  do j->error = j->call(j);
  while (j->error == EINTR);
}

static void finish_job(napi_env env, napi_status status, void *data) {
  job *j = data;
  napi_resolve_deferred(env, j->deferred, shim_number(env, status == napi_ok ? -j->error : -ECANCELED));
  napi_delete_async_work(env, j->work);
  free(j);
}

static napi_value start_job(napi_env env, job asked) {
  napi_value promise, name;
  job *j = malloc(sizeof *j);
  if (j) *j = asked;
  if (!j || napi_create_promise(env, &j->deferred, &promise) != napi_ok ||
      napi_create_string_utf8(env, "io", NAPI_AUTO_LENGTH, &name) != napi_ok ||
      napi_create_async_work(env, NULL, name, run_job, finish_job, j, &j->work) != napi_ok ||
      napi_queue_async_work(env, j->work) != napi_ok) {
    free(j);
    napi_throw_error(env, NULL, "cannot queue a file system call");
    return NULL;
  }
  return promise;
}

static int call_fallocate(const job *j) { return fallocate(j->fd, j->mode, j->offset, j->length) < 0 ? errno : 0; }
static int call_write_out(const job *j) { return sync_file_range(j->fd, 0, 0, SYNC_FILE_RANGE_WRITE) < 0 ? errno : 0; }
static int call_fadvise(const job *j) { return posix_fadvise(j->fd, 0, 0, POSIX_FADV_DONTNEED); }

// Small enough that the bytes are compared in the cache of the core that read them.
#define COMPARE_STEP (128 << 10)

static int call_compare(const job *j) {
  char *first = malloc(2 * COMPARE_STEP), *second = first + COMPARE_STEP;
  if (!first) return ENOMEM;
  bool same = true;
  for (int64_t done = 0; same && done < j->length; done += COMPARE_STEP) {
    ssize_t length = j->length - done < COMPARE_STEP ? j->length - done : COMPARE_STEP;
    same = pread(j->fd, first, length, j->offset + done) == length &&
           pread(j->other_fd, second, length, j->other_offset + done) == length && memcmp(first, second, length) == 0;
  }
  free(first);
  return same ? 0 : EIO;
}

static napi_value compare(napi_env env, napi_callback_info info) {
  job j = {.call = call_compare};
  if (!shim_args(env, info, "ilill", &j.fd, &j.offset, &j.other_fd, &j.other_offset, &j.length)) return NULL;
  return start_job(env, j);
}

static napi_value allocate(napi_env env, napi_callback_info info) {
  job j = {.call = call_fallocate};
  return shim_args(env, info, "iill", &j.fd, &j.mode, &j.offset, &j.length) ? start_job(env, j) : NULL;
}

static napi_value uncache(napi_env env, napi_callback_info info) {
  job j = {.call = call_fadvise};
  return shim_args(env, info, "i", &j.fd) ? start_job(env, j) : NULL;
}

static napi_value write_out(napi_env env, napi_callback_info info) {
  job j = {.call = call_write_out};
  return shim_args(env, info, "i", &j.fd) ? start_job(env, j) : NULL;
}

void shim_init_io(napi_env env, napi_value exports) {
  shim_export(env, exports, "readCached", read_cached);
  shim_export(env, exports, "bytesToBoundary", bytes_to_boundary);
  shim_export(env, exports, "lastingBuffer", lasting_buffer);
  shim_export(env, exports, "seek", seek);
  shim_export(env, exports, "reserve", reserve);
  shim_export(env, exports, "fileSystemType", file_system_type);
  shim_export(env, exports, "memoryFile", memory_file);
  shim_export(env, exports, "lockByte", lock_byte);
  shim_export(env, exports, "probeByte", probe_byte);
  shim_export(env, exports, "fallocate", allocate);
  shim_export(env, exports, "uncache", uncache);
  shim_export(env, exports, "writeOut", write_out);
  shim_export(env, exports, "compare", compare);
}
