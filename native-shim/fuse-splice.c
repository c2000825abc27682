// Answers a read with ranges of files, through a pipe. The pipe only refers to the page cache, so the bytes are copied
// once, and that is done when the call returns. If anything fails nothing is sent, and the request still awaits its reply.
#include "fuse.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

// The most that an ordinary user may ask for by default.
#define PIPE_BYTES (1 << 20)
#define PROBE_STEP (128 << 10)

typedef struct {
  double fd, at, length;
} range;

void session_close_pipe(session *s) {
  if (!s->has_pipe) return;
  close(s->pipe[0]);
  close(s->pipe[1]);
  s->has_pipe = false;
}

static int open_pipe(session *s) {
  if (s->has_pipe) return 0;
  if (pipe2(s->pipe, O_CLOEXEC | O_NONBLOCK) < 0) return errno;
  s->has_pipe = true;
  return fcntl(s->pipe[1], F_SETPIPE_SZ, PIPE_BYTES) < 0 ? errno : 0;
}

static bool is_cached(int fd, off_t at) {
  char byte;
  return preadv2(fd, &(struct iovec){&byte, 1}, 1, at, RWF_NOWAIT) == 1;
}

// splice cannot be told not to wait for the disk, and this thread must not. So the page cache is sampled first.
static bool seems_cached(range r) {
  off_t last = r.at + r.length - 1;
  for (off_t at = r.at; at < last; at += PROBE_STEP)
    if (!is_cached(r.fd, at)) return false;
  return is_cached(r.fd, last);
}

static int fill_pipe(int pipe, range r) {
  for (off_t at = r.at, end = r.at + r.length; at < end;) {
    ssize_t moved = splice(r.fd, &at, pipe, NULL, end - at, SPLICE_F_NONBLOCK);
    if (moved <= 0) return moved < 0 ? errno : EIO;
  }
  return 0;
}

static int send_ranges(session *s, uint64_t unique, const range *ranges, size_t count) {
  struct fuse_out_header header = {.len = sizeof header, .unique = unique};
  for (size_t i = 0; i < count; i++) header.len += ranges[i].length;
  int error = open_pipe(s);
  if (!error && write(s->pipe[1], &header, sizeof header) < 0) error = errno;
  for (size_t i = 0; !error && i < count; i++) error = fill_pipe(s->pipe[1], ranges[i]);
  if (!error && splice(s->pipe[0], NULL, fuse_session_fd(s->fuse), NULL, header.len, 0) < 0) error = errno;
  // What is left in the pipe must not become part of another reply.
  if (error) session_close_pipe(s);
  return error;
}

napi_value session_reply_ranges(napi_env env, napi_callback_info info) {
  napi_value handle, list;
  int32_t index, count;
  napi_typedarray_type type;
  size_t room;
  range *ranges;
  if (!shim_args(env, info, "vivi", &handle, &index, &list, &count)) return NULL;
  session *s = session_of(env, handle);
  if (!session_is_pending(s, index) ||
      napi_get_typedarray_info(env, list, &type, &room, (void **)&ranges, NULL, NULL) != napi_ok ||
      type != napi_float64_array || (size_t)count > room * sizeof(double) / sizeof *ranges)
    return shim_number(env, -EINVAL);
  for (int32_t i = 0; i < count; i++)
    if (!seems_cached(ranges[i])) return shim_number(env, -EAGAIN);
  int error = send_ranges(s, s->slots[index].unique, ranges, count);
  if (!error) fuse_reply_none(session_take(s, index).request);
  return shim_number(env, -error);
}
