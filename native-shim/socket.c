// The calls on sockets that Node lacks.
#include "shim.h"

#include <errno.h>
#include <stddef.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

// listenPrivately(path). Linux gives the new file the mode that the socket had before it was bound.
static napi_value listen_privately(napi_env env, napi_callback_info info) {
  shim_bytes path;
  if (!shim_args(env, info, "b", &path)) return NULL;
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  if (path.length >= sizeof address.sun_path) return shim_number(env, -ENAMETOOLONG);
  memcpy(address.sun_path, path.data, path.length);
  int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return shim_number(env, -errno);
  if (fchmod(fd, S_IRUSR | S_IWUSR) == 0 && bind(fd, (struct sockaddr *)&address, sizeof address) == 0 &&
      listen(fd, SOMAXCONN) == 0)
    return shim_number(env, fd);
  int error = errno;
  close(fd);
  return shim_number(env, -error);
}

// socketPath(fd, into)
static napi_value socket_path(napi_env env, napi_callback_info info) {
  int32_t fd;
  shim_bytes into;
  if (!shim_args(env, info, "ib", &fd, &into)) return NULL;
  struct sockaddr_un address;
  socklen_t size = sizeof address;
  if (getsockname(fd, (struct sockaddr *)&address, &size) < 0) return shim_number(env, -errno);
  if (address.sun_family != AF_UNIX) return shim_number(env, -EAFNOSUPPORT);
  size_t length = (size < sizeof address ? size : sizeof address) - offsetof(struct sockaddr_un, sun_path);
  if (length > into.length) return shim_number(env, -ENAMETOOLONG);
  memcpy(into.data, address.sun_path, length);
  return shim_number(env, length);
}

void shim_init_socket(napi_env env, napi_value exports) {
  shim_export(env, exports, "listenPrivately", listen_privately);
  shim_export(env, exports, "socketPath", socket_path);
}
