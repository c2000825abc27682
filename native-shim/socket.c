// The calls on sockets that Node lacks.
#include "ranges.h"

#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <string.h>
#include <sys/sendfile.h>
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

// setSendBuffer(fd, bytes)
static napi_value set_send_buffer(napi_env env, napi_callback_info info) {
  int32_t fd, bytes;
  if (!shim_args(env, info, "ii", &fd, &bytes)) return NULL;
  return shim_number(env, setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes) < 0 ? -errno : 0);
}

static ssize_t copy_to_socket(int fd, shim_bytes header, const range *ranges, size_t count, size_t length) {
  _Alignas(64) char bytes[SHORTEST_SPLICE];
  if (!copy_if_cached(ranges, count, bytes)) return 0;
  struct iovec parts[] = {{header.data, header.length}, {bytes, length}};
  return sendmsg(fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, MSG_NOSIGNAL);
}

// The socket only refers to the page cache, and its reader may come much later. By then a file that we write could
// hold another cluster there, so only files that are open for reading alone are taken.
static ssize_t splice_to_socket(int fd, shim_bytes header, const range *ranges, size_t count) {
  for (size_t i = 0; i < count; i++)
    if ((fcntl(ranges[i].fd, F_GETFL) & O_ACCMODE) != O_RDONLY || !seems_cached(ranges[i])) return 0;
  ssize_t sent = send(fd, header.data, header.length, MSG_NOSIGNAL | MSG_MORE);
  if (sent != (ssize_t)header.length) return sent;
  for (size_t i = 0; i < count; i++) {
    ssize_t moved = sendfile(fd, ranges[i].fd, &(off_t){ranges[i].at}, ranges[i].length);
    if (moved > 0) sent += moved;
    if (moved != ranges[i].length) break;
  }
  return sent;
}

// sendRanges(fd, header, ranges, count)
static napi_value send_ranges(napi_env env, napi_callback_info info) {
  int32_t fd, count;
  shim_bytes header;
  napi_value list;
  range *ranges;
  if (!shim_args(env, info, "ibvi", &fd, &header, &list, &count)) return NULL;
  size_t length = ranges_in(env, list, count, INT32_MAX, &ranges);
  if (length == 0) return shim_number(env, -EINVAL);
  ssize_t sent = length < SHORTEST_SPLICE ? copy_to_socket(fd, header, ranges, count, length)
                                          : splice_to_socket(fd, header, ranges, count);
  return shim_number(env, sent < 0 ? -errno : sent);
}

void shim_init_socket(napi_env env, napi_value exports) {
  shim_export(env, exports, "listenPrivately", listen_privately);
  shim_export(env, exports, "socketPath", socket_path);
  shim_export(env, exports, "setSendBuffer", set_send_buffer);
  shim_export(env, exports, "sendRanges", send_ranges);
}
