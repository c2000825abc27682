// Drops pages from the kernel's cache. That waits for each page's lock, which a request may hold until
// we answer it. So it runs neither on the loop nor in the pool, which that answer may need.
#include "fuse.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>

typedef struct {
  session *session;
  napi_deferred deferred;
  uv_async_t done;
  pthread_t thread;
  int64_t ino, offset, length;
  int result;
} invalidation;

static void *run(void *data) {
  invalidation *job = data;
  job->result = fuse_lowlevel_notify_inval_inode(job->session->fuse, job->ino, job->offset, job->length);
  uv_async_send(&job->done);
  return NULL;
}

static void on_closed(uv_handle_t *handle) {
  invalidation *job = handle->data;
  session *s = job->session;
  napi_handle_scope handles;
  napi_callback_scope callbacks;
  napi_value resource;
  s->invalidations--;
  napi_open_handle_scope(s->env, &handles);
  napi_create_object(s->env, &resource);
  napi_open_callback_scope(s->env, resource, s->context, &callbacks);
  napi_resolve_deferred(s->env, job->deferred, shim_number(s->env, job->result));
  napi_close_callback_scope(s->env, callbacks);
  napi_close_handle_scope(s->env, handles);
  session_release(s);
  free(job);
}

static void on_done(uv_async_t *handle) {
  pthread_join(((invalidation *)handle->data)->thread, NULL);
  uv_close((uv_handle_t *)handle, on_closed);
}

napi_value session_invalidate(napi_env env, napi_callback_info info) {
  invalidation asked = {0}, *job;
  napi_value handle, promise;
  if (!shim_args(env, info, "vlll", &handle, &asked.ino, &asked.offset, &asked.length)) return NULL;
  session *s = asked.session = session_of(env, handle);
  if (napi_create_promise(env, &asked.deferred, &promise) != napi_ok) return NULL;
  if (!s || !(job = malloc(sizeof *job))) {
    napi_resolve_deferred(env, asked.deferred, shim_number(env, s ? -ENOMEM : -ENODEV));
    return promise;
  }
  *job = asked;
  job->done.data = job;
  s->owners++;
  s->invalidations++;
  uv_async_init(s->poll.loop, &job->done, on_done);
  int error = pthread_create(&job->thread, NULL, run, job);
  if (error) {
    job->result = -error;
    uv_close((uv_handle_t *)&job->done, on_closed);
  }
  return promise;
}
