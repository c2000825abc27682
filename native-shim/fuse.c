// A session's life: mounting, reading the device on Node's own loop, closing.
#include "fuse.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

// How long one wake-up may keep the loop from its other work.
#define TURN_NS 500000
#define SPIN_NS 50000
#define SPIN_MAX_BYTES 65536
#define MAX_SPIN_BACKOFF 255
#define CACHE_LINE 64
#define WRITE_HEADERS (sizeof(struct fuse_in_header) + sizeof(struct fuse_write_in))

session *session_of(napi_env env, napi_value handle) {
  session *s = NULL;
  napi_get_value_external(env, handle, (void **)&s);
  return s && s->fuse ? s : NULL;
}

void session_release(session *s) {
  if (--s->owners == 0) free(s);
}

// Hands the noted request to JavaScript. Its microtasks run too, so a cached read is answered on return.
static void deliver(session *s) {
  napi_env env = s->env;
  napi_handle_scope scope;
  napi_value callback, names[2], error;
  size_t count = 0;
  napi_open_handle_scope(env, &scope);
  for (; count < 2 && s->names[count]; count++)
    napi_create_string_utf8(env, s->names[count], NAPI_AUTO_LENGTH, &names[count]);
  napi_get_reference_value(env, s->callback, &callback);
  if (napi_make_callback(env, s->context, callback, callback, count, names, NULL) == napi_pending_exception &&
      napi_get_and_clear_last_exception(env, &error) == napi_ok)
    napi_fatal_exception(env, error);
  napi_close_handle_scope(env, scope);
}

static void serve(session *s, size_t length) {
  s->fields[ASK_OP] = OP_NONE;
  s->names[0] = s->names[1] = NULL;
  fuse_session_process_buf(s->fuse, &(struct fuse_buf){.mem = s->inbox_at, .size = length});
  operation op = s->fields[ASK_OP];
  int32_t index = s->fields[ASK_SLOT];
  if (op == OP_READ) s->slots[index].unique = ((struct fuse_in_header *)s->inbox_at)->unique;
  if (op != OP_NONE) deliver(s);
  if (s->fuse && (op == OP_READ || op == OP_LSEEK)) session_watch_interrupt(s, index);
}

static void end(session *s) {
  uv_poll_stop(&s->poll);
  s->fields[ASK_OP] = OP_ENDED;
  s->names[0] = NULL;
  deliver(s);
}

// A caller that makes small requests one by one sends the next sooner than we could sleep and wake.
// Each wait in vain doubles the number of chances passed up, so a busy or idle machine pays next to nothing.
static bool should_spin(session *s, uint64_t waited, bool *spinning) {
  if (*spinning) {
    if (waited < SPIN_NS) return true;
    s->spin_backoff = s->spin_backoff < MAX_SPIN_BACKOFF ? 2 * s->spin_backoff + 1 : s->spin_backoff;
    s->spin_skips = s->spin_backoff;
    return false;
  }
  if (s->pending > 0 || s->fields[ASK_LENGTH] > SPIN_MAX_BYTES) return false;
  if (s->spin_skips == 0) return *spinning = true;
  s->spin_skips--;
  return false;
}

static void on_readable(uv_poll_t *poll, int status, int events) {
  (void)events;
  session *s = poll->data;
  // The device reports an error only when the connection is gone.
  if (status < 0) return end(s);
  uint64_t start = uv_hrtime(), served = start, now = start;
  bool spinning = false;
  while (s->fuse && s->inbox && now - start < TURN_NS) {
    ssize_t length = read(fuse_session_fd(s->fuse), s->inbox_at, INBOX_ROOM - CACHE_LINE);
    if (length > 0) {
      if (spinning) s->spin_backoff /= 2;
      spinning = false;
      serve(s, length);
      served = now = uv_hrtime();
    } else if (length < 0 && (errno == EAGAIN || errno == EINTR || errno == ENOENT)) {
      now = uv_hrtime();
      if (!should_spin(s, now - served, &spinning)) return;
    } else {
      return end(s);
    }
  }
}

static void forget_inbox(session *s) {
  if (s->inbox) napi_delete_reference(s->env, s->inbox_ref);
  s->inbox = NULL;
}

static napi_value receive_into(napi_env env, napi_callback_info info) {
  napi_value handle, buffer;
  int32_t offset;
  shim_bytes bytes;
  if (!shim_args(env, info, "vvi", &handle, &buffer, &offset)) return NULL;
  session *s = session_of(env, handle);
  if (!s) return NULL;
  if (napi_get_buffer_info(env, buffer, (void **)&bytes.data, &bytes.length) != napi_ok || offset < 0 ||
      (size_t)offset + INBOX_ROOM > bytes.length) {
    napi_throw_range_error(env, NULL, "no room for a FUSE request");
    return NULL;
  }
  if (bytes.data != s->inbox) {
    if (!s->inbox) uv_poll_start(&s->poll, UV_READABLE, on_readable);
    forget_inbox(s);
    napi_create_reference(env, buffer, 1, &s->inbox_ref);
    s->inbox = bytes.data;
  }
  // The kernel copies a write's data faster if that starts on a cache line.
  s->inbox_at = s->inbox + offset;
  s->inbox_at += -(uintptr_t)(s->inbox_at + WRITE_HEADERS) % CACHE_LINE;
  return NULL;
}

static napi_value pause_session(napi_env env, napi_callback_info info) {
  napi_value handle;
  if (!shim_args(env, info, "v", &handle)) return NULL;
  session *s = session_of(env, handle);
  if (!s) return NULL;
  forget_inbox(s);
  // No request wakes us for this event, but the end of the connection still does.
  uv_poll_start(&s->poll, UV_DISCONNECT, on_readable);
  return NULL;
}

static void on_closed(uv_handle_t *poll) {
  session *s = poll->data;
  napi_async_destroy(s->env, s->context);
  session_release(s);
}

static napi_value close_session(napi_env env, napi_callback_info info) {
  napi_value handle;
  if (!shim_args(env, info, "v", &handle)) return NULL;
  session *s = session_of(env, handle);
  if (!s) return NULL;
  if (s->invalidations > 0) {
    napi_throw_error(env, NULL, "the FUSE session is still invalidating");
    return NULL;
  }
  uv_close((uv_handle_t *)&s->poll, on_closed);
  for (int32_t i = 0; i < s->slot_count; i++)
    if (s->slots[i].request) fuse_reply_none(s->slots[i].request);
  // Closing the device fails whatever the kernel still waits for.
  fuse_session_destroy(s->fuse);
  s->fuse = NULL;
  session_close_pipe(s);
  free(s->slots);
  forget_inbox(s);
  napi_delete_reference(env, s->callback);
  napi_delete_reference(env, s->fields_ref);
  return NULL;
}

// libfuse and fusermount3 explain a failure on stderr only, so that is borrowed for the call.
static struct fuse_session *mount_quietly(session *s, char *mountpoint, char *options, char *said, size_t room) {
  int capture = memfd_create("fuse-errors", MFD_CLOEXEC), saved = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 3);
  bool borrowed = capture >= 0 && saved >= 0 && dup2(capture, STDERR_FILENO) >= 0;
  struct fuse_args args = FUSE_ARGS_INIT(3, ((char *[]){"vdmount", "-o", options, NULL}));
  struct fuse_session *fuse = fuse_session_new(&args, &session_operations, sizeof session_operations, s);
  fuse_opt_free_args(&args);
  if (fuse && fuse_session_mount(fuse, mountpoint) != 0) {
    fuse_session_destroy(fuse);
    fuse = NULL;
  }
  if (borrowed) dup2(saved, STDERR_FILENO);
  ssize_t length = borrowed ? pread(capture, said, room - 1, 0) : 0;
  said[length > 0 ? length : 0] = '\0';
  if (capture >= 0) close(capture);
  if (saved >= 0) close(saved);
  return fuse;
}

static void on_collected(napi_env env, void *data, void *hint) {
  (void)env;
  (void)hint;
  session_release(data);
}

static bool is_c_string(shim_bytes text) { return text.length > 0 && text.data[text.length - 1] == '\0'; }

static napi_value mount_session(napi_env env, napi_callback_info info) {
  shim_bytes mountpoint, options;
  napi_value fields, callback, result, name;
  napi_typedarray_type type;
  size_t count;
  int32_t max_read;
  uv_loop_t *loop;
  char said[1024];
  if (!shim_args(env, info, "bbivv", &mountpoint, &options, &max_read, &fields, &callback)) return NULL;
  session *s = calloc(1, sizeof *s);
  if (!s || !is_c_string(mountpoint) || !is_c_string(options) || napi_get_uv_event_loop(env, &loop) != napi_ok ||
      napi_get_typedarray_info(env, fields, &type, &count, (void **)&s->fields, NULL, NULL) != napi_ok ||
      type != napi_float64_array || count != FIELD_COUNT) {
    free(s);
    napi_throw_type_error(env, NULL, "wrong arguments to the native shim");
    return NULL;
  }
  s->fuse = mount_quietly(s, mountpoint.data, options.data, said, sizeof said);
  // This makes the descriptor non-blocking too.
  if (!s->fuse || uv_poll_init(loop, &s->poll, fuse_session_fd(s->fuse)) != 0) {
    if (s->fuse) {
      fuse_session_unmount(s->fuse);
      fuse_session_destroy(s->fuse);
    }
    free(s);
    napi_create_string_utf8(env, said, NAPI_AUTO_LENGTH, &result);
    return result;
  }
  s->env = env;
  s->poll.data = s;
  s->owners = 2;
  s->max_read = max_read;
  napi_create_reference(env, callback, 1, &s->callback);
  napi_create_reference(env, fields, 1, &s->fields_ref);
  napi_create_string_utf8(env, "fuse", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, callback, name, &s->context);
  napi_create_external(env, s, on_collected, NULL, &result);
  return result;
}

NAPI_MODULE_INIT() {
  shim_export(env, exports, "fuseMount", mount_session);
  shim_export(env, exports, "fuseReceiveInto", receive_into);
  shim_export(env, exports, "fusePause", pause_session);
  shim_export(env, exports, "fuseReply", session_reply);
  shim_export(env, exports, "fuseReplyData", session_reply_data);
  shim_export(env, exports, "fuseReplyRanges", session_reply_ranges);
  shim_export(env, exports, "fuseAddEntry", session_add_entry);
  shim_export(env, exports, "fuseInvalidate", session_invalidate);
  shim_export(env, exports, "fuseClose", close_session);
  return exports;
}
