// Answers a read with cached ranges of files. A long one goes through a pipe, which only refers to the page cache, so
// its bytes are copied once. That is done when the call returns. After a failure the request still awaits its reply.
#include "fuse.h"
#include "ranges.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <unistd.h>

// The most that an ordinary user may ask for by default.
#define PIPE_BYTES (1 << 20)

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

static int fill_pipe(int pipe, range r) {
  for (off_t at = r.at, end = r.at + r.length; at < end;) {
    ssize_t moved = splice(r.fd, &at, pipe, NULL, end - at, SPLICE_F_NONBLOCK);
    if (moved <= 0) return moved < 0 ? errno : EIO;
  }
  return 0;
}

static int splice_ranges(session *s, int32_t index, const range *ranges, size_t count, size_t length) {
  for (size_t i = 0; i < count; i++)
    if (!seems_cached(ranges[i])) return EAGAIN;
  struct fuse_out_header header = {.len = sizeof header + length, .unique = s->slots[index].unique};
  int error = open_pipe(s);
  if (!error && write(s->pipe[1], &header, sizeof header) < 0) error = errno;
  for (size_t i = 0; !error && i < count; i++) error = fill_pipe(s->pipe[1], ranges[i]);
  if (!error && splice(s->pipe[0], NULL, fuse_session_fd(s->fuse), NULL, header.len, 0) < 0) error = errno;
  // What is left in the pipe must not become part of another reply.
  if (error) session_close_pipe(s);
  else fuse_reply_none(session_take(s, index).request);
  return error;
}

static int copy_ranges(session *s, int32_t index, const range *ranges, size_t count, size_t length) {
  _Alignas(64) char bytes[SHORTEST_SPLICE];
  if (!copy_if_cached(ranges, count, bytes)) return EAGAIN;
  fuse_reply_buf(session_take(s, index).request, bytes, length);
  return 0;
}

napi_value session_reply_ranges(napi_env env, napi_callback_info info) {
  napi_value handle, list;
  int32_t index, count;
  range *ranges;
  if (!shim_args(env, info, "vivi", &handle, &index, &list, &count)) return NULL;
  session *s = session_of(env, handle);
  size_t length = ranges_in(env, list, count, MAX_REQUEST, &ranges);
  if (!session_is_pending(s, index) || length == 0) return shim_number(env, -EINVAL);
  int error = length < SHORTEST_SPLICE ? copy_ranges(s, index, ranges, count, length)
                                       : splice_ranges(s, index, ranges, count, length);
  return shim_number(env, -error);
}
