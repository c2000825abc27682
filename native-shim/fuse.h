// A FUSE session whose requests are answered from JavaScript. src/native/fuse.ts mirrors the enums.
#ifndef VDMOUNT_FUSE_H
#define VDMOUNT_FUSE_H

#define FUSE_USE_VERSION 35
#include "shim.h"

#include <fuse_lowlevel.h>
#include <uv.h>

#define MAX_REQUEST (1 << 20)
// The kernel refuses a read of the device that could not hold the largest write with its headers.
#define INBOX_ROOM (MAX_REQUEST + 4096)

typedef enum {
  OP_NONE, OP_READ, OP_WRITE, OP_FSYNC, OP_FALLOCATE, OP_LSEEK, OP_OPEN, OP_RELEASE, OP_LOOKUP, OP_GETATTR,
  OP_SETATTR, OP_READLINK, OP_READDIR, OP_STATFS, OP_CREATE, OP_MKDIR, OP_UNLINK, OP_RMDIR, OP_RENAME,
  // These take no reply.
  OP_INTERRUPT, OP_READY, OP_ENDED,
} operation;

// The numbers of a request, and those of an answer, cross in one shared Float64Array.
enum {
  ASK_OP, ASK_SLOT, ASK_TARGET, ASK_OFFSET, ASK_LENGTH, ASK_FLAGS, ASK_EXTRA,
  STAT_INO, STAT_MODE, STAT_LINKS, STAT_UID, STAT_GID, STAT_SIZE, STAT_BLOCKS, STAT_MTIME,
  OPEN_HANDLE, OPEN_FLAGS,
  SPACE_UNIT, SPACE_TOTAL, SPACE_FREE, SPACE_NODES, SPACE_FREE_NODES, SPACE_NAME,
  FIELD_COUNT,
};

// A request awaiting its reply. Free slots form a list.
typedef struct {
  fuse_req_t request;
  operation op;
  uint64_t unique; // the kernel's name for a read
  int32_t next_free;
} slot;

typedef struct {
  napi_env env;
  napi_ref callback, fields_ref, inbox_ref;
  napi_async_context context;
  struct fuse_session *fuse; // NULL once closed
  uv_poll_t poll;
  int owners;        // the poll handle, the JavaScript handle and each invalidation
  int invalidations; // threads that are using `fuse`
  double *fields;
  const char *names[2];
  char *inbox, *inbox_at; // NULL while there is no room to receive in
  slot *slots;
  int32_t slot_count, first_free, pending;
  int32_t max_read; // 0 for no limit
  int pipe[2];
  bool has_pipe;
  int spin_backoff, spin_skips;
} session;

extern const struct fuse_lowlevel_ops session_operations;

// The open session behind a handle, or NULL.
session *session_of(napi_env env, napi_value handle);
void session_release(session *s);
void session_watch_interrupt(session *s, int32_t index);
void session_close_pipe(session *s);
bool session_is_pending(session *s, int32_t index);
// Frees a slot, and gives what was in it.
slot session_take(session *s, int32_t index);

napi_value session_reply(napi_env env, napi_callback_info info);
napi_value session_reply_data(napi_env env, napi_callback_info info);
napi_value session_reply_ranges(napi_env env, napi_callback_info info);
napi_value session_add_entry(napi_env env, napi_callback_info info);
napi_value session_invalidate(napi_env env, napi_callback_info info);

#endif
