// How a service tells about itself: unix datagrams, its name in the process list, and who is asking.
#include "shim.h"

#include <errno.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

// The fields of /proc/self/stat are counted from 1; the command's name is the second.
#define STAT_NAME 2
#define STAT_ARG_START 48

// sendDatagram(address, message, waitMs). An address that starts with a zero byte is abstract.
static napi_value send_datagram(napi_env env, napi_callback_info info) {
  shim_bytes name, message;
  int32_t wait_ms;
  if (!shim_args(env, info, "bbi", &name, &message, &wait_ms)) return NULL;
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  if (name.length == 0 || name.length > sizeof address.sun_path) return shim_number(env, -EINVAL);
  memcpy(address.sun_path, name.data, name.length);

  int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return shim_number(env, -errno);
  struct timeval wait = {.tv_sec = wait_ms / 1000, .tv_usec = wait_ms % 1000 * 1000};
  setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &wait, sizeof wait);
  socklen_t length = offsetof(struct sockaddr_un, sun_path) + name.length;
  ssize_t sent;
  do sent = sendto(fd, message.data, message.length, MSG_NOSIGNAL, (struct sockaddr *)&address, length);
  while (sent < 0 && errno == EINTR);
  int result = sent < 0 ? -errno : 0;
  close(fd);
  return shim_number(env, result);
}

// peerUser(fd). The user at the other end of a unix socket, as the kernel vouches.
static napi_value peer_user(napi_env env, napi_callback_info info) {
  int32_t fd;
  if (!shim_args(env, info, "i", &fd)) return NULL;
  struct ucred peer;
  socklen_t length = sizeof peer;
  return shim_number(env, getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &length) < 0 ? -errno : (int64_t)peer.uid);
}

// Where the kernel put the arguments and, right after them, the environment.
static bool find_arguments(char **start, char **end) {
  char line[2048];
  FILE *stat = fopen("/proc/self/stat", "re");
  if (!stat) return false;
  char *at = fgets(line, sizeof line, stat) ? strrchr(line, ')') : NULL;
  fclose(stat);
  for (int field = STAT_NAME; at && field < STAT_ARG_START; field++) at = strchr(at + 1, ' ');
  unsigned long args, args_end, variables, variables_end;
  if (!at || sscanf(at, "%lu %lu %lu %lu", &args, &args_end, &variables, &variables_end) != 4) return false;
  *start = (char *)args;
  *end = (char *)variables_end;
  return args != 0 && args_end == variables;
}

// setLongTitle(title). Node cuts a title to the length of the arguments. The kernel reads on into the
// environment's memory, so the environment moves to the heap.
static napi_value set_long_title(napi_env env, napi_callback_info info) {
  shim_bytes title;
  char *start, *end;
  if (!shim_args(env, info, "b", &title)) return NULL;
  if (!find_arguments(&start, &end) || title.length >= (size_t)(end - start)) return shim_number(env, -E2BIG);
  for (char **variable = environ; *variable; variable++) {
    if (*variable < start || *variable > start + title.length) continue;
    char *copy = strdup(*variable);
    if (!copy) return shim_number(env, -ENOMEM);
    *variable = copy;
  }
  memcpy(start, title.data, title.length);
  start[title.length] = '\0';
  return shim_number(env, 0);
}

void shim_init_notify(napi_env env, napi_value exports) {
  shim_export(env, exports, "sendDatagram", send_datagram);
  shim_export(env, exports, "peerUser", peer_user);
  shim_export(env, exports, "setLongTitle", set_long_title);
}
