// The least that a FUSE server can do: one thread, one read-only file, pread and reply.
// Usage: pass-through FILE MOUNTPOINT, where the mountpoint is a file too.
#define FUSE_USE_VERSION 31
#include <errno.h>
#include <fuse_lowlevel.h>
#include <unistd.h>

static int fd;
static char buffer[1 << 20];

static void on_getattr(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *file) {
  struct stat stat;
  fstat(fd, &stat);
  fuse_reply_attr(request, &stat, 3600);
}

static void on_read(fuse_req_t request, fuse_ino_t ino, size_t length, off_t offset, struct fuse_file_info *file) {
  ssize_t done = pread(fd, buffer, length < sizeof buffer ? length : sizeof buffer, offset);
  if (done < 0) fuse_reply_err(request, errno);
  else fuse_reply_buf(request, buffer, done);
}

int main(int count, char **words) {
  struct fuse_args args = FUSE_ARGS_INIT(1, words);
  struct fuse_lowlevel_ops operations = {.getattr = on_getattr, .read = on_read};
  if (count != 3 || (fd = open(words[1], O_RDONLY)) < 0) return 2;
  struct fuse_session *session = fuse_session_new(&args, &operations, sizeof operations, NULL);
  return !session || fuse_session_mount(session, words[2]) || fuse_session_loop(session);
}
