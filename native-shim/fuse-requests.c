// Turns libfuse's calls into numbers for JavaScript, and its answers into replies.
// A call only notes its request: JavaScript runs after libfuse has returned, so it may close the session.
#include "fuse.h"

#include <errno.h>
#include <limits.h>
#include <linux/fuse.h>
#include <stdlib.h>

// libfuse fixes the signatures of its callbacks.
#pragma GCC diagnostic ignored "-Wunused-parameter"

// Every change passes through the kernel, so what it has cached stays true.
#define CACHE_SECONDS 86400.0
#define MAX_BACKGROUND 128
#define FIRST_SLOTS 64
#define UNCHANGED -1

static bool grow_slots(session *s) {
  int32_t count = s->slot_count ? 2 * s->slot_count : FIRST_SLOTS;
  slot *slots = realloc(s->slots, count * sizeof *slots);
  if (!slots) return false;
  for (int32_t i = s->slot_count; i < count; i++) slots[i] = (slot){.next_free = i + 1};
  s->slots = slots;
  s->slot_count = count;
  return true;
}

static void note(fuse_req_t request, operation op, double target, double offset, double length, double flags,
                 double extra) {
  session *s = fuse_req_userdata(request);
  if (s->first_free == s->slot_count && !grow_slots(s)) {
    fuse_reply_err(request, ENOMEM);
    return;
  }
  int32_t index = s->first_free;
  s->first_free = s->slots[index].next_free;
  s->slots[index] = (slot){.request = request, .op = op};
  s->pending++;
  s->fields[ASK_OP] = op;
  s->fields[ASK_SLOT] = index;
  s->fields[ASK_TARGET] = target;
  s->fields[ASK_OFFSET] = offset;
  s->fields[ASK_LENGTH] = length;
  s->fields[ASK_FLAGS] = flags;
  s->fields[ASK_EXTRA] = extra;
}

static void note_name(fuse_req_t request, operation op, fuse_ino_t folder, const char *name, int flags) {
  ((session *)fuse_req_userdata(request))->names[0] = name;
  note(request, op, folder, 0, 0, flags, 0);
}

static void on_init(void *data, struct fuse_conn_info *connection) {
  // Without the writeback cache, a write returns only when we have answered it.
  connection->want = connection->capable &
                     (FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_EXPORT_SUPPORT);
  connection->max_write = MAX_REQUEST;
  connection->max_read = ((session *)data)->max_read;
  connection->max_background = MAX_BACKGROUND;
  connection->congestion_threshold = MAX_BACKGROUND;
  ((session *)data)->fields[ASK_OP] = OP_READY;
}

static void on_read(fuse_req_t r, fuse_ino_t ino, size_t length, off_t offset, struct fuse_file_info *file) {
  note(r, OP_READ, file->fh, offset, length, 0, 0);
}

static void on_write(fuse_req_t r, fuse_ino_t ino, const char *data, size_t length, off_t offset,
                     struct fuse_file_info *file) {
  note(r, OP_WRITE, file->fh, offset, length, file->flags, data - ((session *)fuse_req_userdata(r))->inbox);
}

static void on_fsync(fuse_req_t r, fuse_ino_t ino, int data_only, struct fuse_file_info *file) {
  note(r, OP_FSYNC, file->fh, 0, 0, 0, 0);
}

static void on_fallocate(fuse_req_t r, fuse_ino_t ino, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file) {
  note(r, OP_FALLOCATE, file->fh, offset, length, mode, 0);
}

static void on_lseek(fuse_req_t r, fuse_ino_t ino, off_t offset, int whence, struct fuse_file_info *file) {
  note(r, OP_LSEEK, file->fh, offset, 0, whence, 0);
}

static void on_open(fuse_req_t r, fuse_ino_t ino, struct fuse_file_info *file) {
  note(r, OP_OPEN, ino, 0, 0, file->flags, 0);
}

static void on_release(fuse_req_t r, fuse_ino_t ino, struct fuse_file_info *file) {
  note(r, OP_RELEASE, file->fh, 0, 0, 0, 0);
}

// Offset is the new mtime in milliseconds, length the new size, flags whether the mode or owner changes.
static void on_setattr(fuse_req_t r, fuse_ino_t ino, struct stat *to, int which, struct fuse_file_info *file) {
  struct timespec time = to->st_mtim;
  if (which & FUSE_SET_ATTR_MTIME_NOW) clock_gettime(CLOCK_REALTIME, &time);
  note(r, OP_SETATTR, ino, which & FUSE_SET_ATTR_MTIME ? time.tv_sec * 1e3 + time.tv_nsec / 1000000 : UNCHANGED,
       which & FUSE_SET_ATTR_SIZE ? to->st_size : UNCHANGED,
       which & (FUSE_SET_ATTR_MODE | FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID), 0);
}

static void on_readdir(fuse_req_t r, fuse_ino_t ino, size_t length, off_t offset, struct fuse_file_info *file) {
  note(r, OP_READDIR, ino, offset, length, 0, 0);
}

static void on_rename(fuse_req_t r, fuse_ino_t from, const char *name, fuse_ino_t to, const char *new_name,
                      unsigned flags) {
  session *s = fuse_req_userdata(r);
  s->names[0] = name;
  s->names[1] = new_name;
  note(r, OP_RENAME, from, 0, 0, flags, to);
}

static void on_create(fuse_req_t r, fuse_ino_t in, const char *name, mode_t mode, struct fuse_file_info *file) {
  note_name(r, OP_CREATE, in, name, file->flags);
}

static void on_getattr(fuse_req_t r, fuse_ino_t ino, struct fuse_file_info *file) { note(r, OP_GETATTR, ino, 0, 0, 0, 0); }
static void on_readlink(fuse_req_t r, fuse_ino_t ino) { note(r, OP_READLINK, ino, 0, 0, 0, 0); }
static void on_statfs(fuse_req_t r, fuse_ino_t ino) { note(r, OP_STATFS, ino, 0, 0, 0, 0); }
static void on_lookup(fuse_req_t r, fuse_ino_t in, const char *name) { note_name(r, OP_LOOKUP, in, name, 0); }
static void on_mkdir(fuse_req_t r, fuse_ino_t in, const char *name, mode_t mode) { note_name(r, OP_MKDIR, in, name, 0); }
static void on_unlink(fuse_req_t r, fuse_ino_t in, const char *name) { note_name(r, OP_UNLINK, in, name, 0); }
static void on_rmdir(fuse_req_t r, fuse_ino_t in, const char *name) { note_name(r, OP_RMDIR, in, name, 0); }

// The kernel asks once for what is missing here (flush, xattrs), and never again.
const struct fuse_lowlevel_ops session_operations = {
    .init = on_init,       .read = on_read,         .write = on_write,     .fsync = on_fsync,
    .lseek = on_lseek,     .open = on_open,         .release = on_release, .fallocate = on_fallocate,
    .lookup = on_lookup,   .getattr = on_getattr,   .setattr = on_setattr, .readlink = on_readlink,
    .readdir = on_readdir, .statfs = on_statfs,     .create = on_create,   .mkdir = on_mkdir,
    .unlink = on_unlink,   .rmdir = on_rmdir,       .rename = on_rename,
};

static void on_interrupt(fuse_req_t request, void *index) {
  session *s = fuse_req_userdata(request);
  s->fields[ASK_OP] = OP_INTERRUPT;
  s->fields[ASK_SLOT] = (intptr_t)index;
}

void session_watch_interrupt(session *s, int32_t index) {
  fuse_req_t request = s->slots[index].request;
  if (request) fuse_req_interrupt_func(request, on_interrupt, (void *)(intptr_t)index);
}

bool session_is_pending(session *s, int32_t index) {
  return s && index >= 0 && index < s->slot_count && s->slots[index].request;
}

slot session_take(session *s, int32_t index) {
  slot taken = s->slots[index];
  s->slots[index] = (slot){.next_free = s->first_free};
  s->first_free = index;
  s->pending--;
  return taken;
}

static struct fuse_entry_param entry_from(const double *fields) {
  int64_t ms = fields[STAT_MTIME];
  struct timespec time = {ms / 1000, ms % 1000 * 1000000};
  return (struct fuse_entry_param){
      .ino = fields[STAT_INO],
      .attr = {.st_ino = fields[STAT_INO], .st_mode = fields[STAT_MODE], .st_nlink = fields[STAT_LINKS],
               .st_uid = fields[STAT_UID], .st_gid = fields[STAT_GID], .st_size = fields[STAT_SIZE],
               .st_blocks = fields[STAT_BLOCKS], .st_atim = time, .st_mtim = time, .st_ctim = time},
      .attr_timeout = CACHE_SECONDS,
      .entry_timeout = CACHE_SECONDS,
  };
}

static void reply_with(slot to, int64_t value, const double *fields) {
  struct fuse_entry_param entry;
  switch (to.op) {
  case OP_WRITE:
    fuse_reply_write(to.request, value);
    break;
  case OP_LSEEK:
    fuse_reply_lseek(to.request, value);
    break;
  case OP_OPEN: {
    // Written by hand, because libfuse before 3.15 cannot ask for parallel direct writes.
    struct fuse_open_out opened = {.fh = fields[OPEN_HANDLE], .open_flags = fields[OPEN_FLAGS]};
    fuse_reply_buf(to.request, (const char *)&opened, sizeof opened);
    break;
  }
  case OP_CREATE:
    entry = entry_from(fields);
    fuse_reply_create(to.request, &entry,
                      &(struct fuse_file_info){.fh = fields[OPEN_HANDLE],
                                               .direct_io = !!((uint32_t)fields[OPEN_FLAGS] & FOPEN_DIRECT_IO)});
    break;
  case OP_LOOKUP:
  case OP_MKDIR:
    entry = entry_from(fields);
    fuse_reply_entry(to.request, &entry);
    break;
  case OP_GETATTR:
  case OP_SETATTR:
    entry = entry_from(fields);
    fuse_reply_attr(to.request, &entry.attr, CACHE_SECONDS);
    break;
  case OP_STATFS:
    fuse_reply_statfs(to.request, &(struct statvfs){.f_bsize = fields[SPACE_UNIT], .f_frsize = fields[SPACE_UNIT],
                                                    .f_blocks = fields[SPACE_TOTAL], .f_bfree = fields[SPACE_FREE],
                                                    .f_bavail = fields[SPACE_FREE], .f_files = fields[SPACE_NODES],
                                                    .f_ffree = fields[SPACE_FREE_NODES],
                                                    .f_namemax = fields[SPACE_NAME]});
    break;
  default:
    fuse_reply_err(to.request, 0);
  }
}

napi_value session_reply(napi_env env, napi_callback_info info) {
  napi_value handle;
  int32_t index;
  int64_t value;
  if (!shim_args(env, info, "vil", &handle, &index, &value)) return NULL;
  session *s = session_of(env, handle);
  if (!session_is_pending(s, index)) return NULL;
  if (value < 0) fuse_reply_err(session_take(s, index).request, -value);
  else reply_with(session_take(s, index), value, s->fields);
  return NULL;
}

napi_value session_reply_data(napi_env env, napi_callback_info info) {
  napi_value handle;
  int32_t index;
  shim_bytes bytes;
  if (!shim_args(env, info, "vib", &handle, &index, &bytes)) return NULL;
  session *s = session_of(env, handle);
  if (session_is_pending(s, index)) fuse_reply_buf(session_take(s, index).request, bytes.data, bytes.length);
  return NULL;
}

napi_value session_add_entry(napi_env env, napi_callback_info info) {
  napi_value text;
  shim_bytes into;
  int64_t ino, next;
  int32_t mode;
  char name[NAME_MAX + 1] = "";
  if (!shim_args(env, info, "bvlil", &into, &text, &ino, &mode, &next)) return NULL;
  napi_get_value_string_utf8(env, text, name, sizeof name, NULL);
  struct stat stat = {.st_ino = ino, .st_mode = mode};
  return shim_number(env, fuse_add_direntry(NULL, into.data, into.length, name, &stat, next));
}
