// The file system calls that Node lacks.
#include "shim.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/uio.h>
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

static napi_value seek(napi_env env, napi_callback_info info) {
  int32_t fd, whence;
  int64_t offset;
  if (!shim_args(env, info, "ili", &fd, &offset, &whence)) return NULL;
  return outcome(env, lseek(fd, offset, whence));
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

static napi_value probe_flock(napi_env env, napi_callback_info info) {
  int32_t fd, exclusive;
  if (!shim_args(env, info, "ii", &fd, &exclusive)) return NULL;
  if (flock(fd, (exclusive ? LOCK_EX : LOCK_SH) | LOCK_NB) == 0) return outcome(env, flock(fd, LOCK_UN));
  return outcome(env, errno == EWOULDBLOCK ? 1 : -1);
}

typedef struct {
  napi_async_work work;
  napi_deferred deferred;
  int32_t fd, mode, result;
  int64_t offset, length;
} fallocate_job;

static void fallocate_run(napi_env env, void *data) {
  (void)env;
  fallocate_job *job = data;
  do job->result = fallocate(job->fd, job->mode, job->offset, job->length) < 0 ? -errno : 0;
  while (job->result == -EINTR);
}

static void fallocate_done(napi_env env, napi_status status, void *data) {
  fallocate_job *job = data;
  napi_resolve_deferred(env, job->deferred, shim_number(env, status == napi_ok ? job->result : -ECANCELED));
  napi_delete_async_work(env, job->work);
  free(job);
}

static napi_value fallocate_start(napi_env env, napi_callback_info info) {
  fallocate_job asked = {0}, *job;
  if (!shim_args(env, info, "iill", &asked.fd, &asked.mode, &asked.offset, &asked.length)) return NULL;
  napi_value promise, name;
  if ((job = malloc(sizeof *job))) *job = asked;
  if (!job || napi_create_promise(env, &job->deferred, &promise) != napi_ok ||
      napi_create_string_utf8(env, "fallocate", NAPI_AUTO_LENGTH, &name) != napi_ok ||
      napi_create_async_work(env, NULL, name, fallocate_run, fallocate_done, job, &job->work) != napi_ok ||
      napi_queue_async_work(env, job->work) != napi_ok) {
    free(job);
    napi_throw_error(env, NULL, "cannot queue fallocate");
    return NULL;
  }
  return promise;
}

void shim_init_io(napi_env env, napi_value exports) {
  shim_export(env, exports, "readCached", read_cached);
  shim_export(env, exports, "seek", seek);
  shim_export(env, exports, "lockByte", lock_byte);
  shim_export(env, exports, "probeByte", probe_byte);
  shim_export(env, exports, "probeFlock", probe_flock);
  shim_export(env, exports, "fallocate", fallocate_start);
}
