// Preloaded into a server, this makes each of its syncs take 10 ms longer, as on a spinning disk.
#include <sys/syscall.h>
#include <unistd.h>

#define DELAY_US 10000

int fsync(int fd) {
  usleep(DELAY_US);
  return syscall(SYS_fsync, fd);
}

int fdatasync(int fd) {
  usleep(DELAY_US);
  return syscall(SYS_fdatasync, fd);
}
