// Turns the process that the launcher started into a daemon. Node has none of these system calls.
#include "shim.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

// pointAtNull(fd). Closing would let another thread's file take the number, and then what is written to it.
static napi_value point_at_null(napi_env env, napi_callback_info info) {
  int32_t fd;
  if (!shim_args(env, info, "i", &fd)) return NULL;
  int null = open("/dev/null", O_RDWR | O_CLOEXEC);
  if (null < 0) return shim_number(env, -errno);
  int result = dup3(null, fd, fd > STDERR_FILENO ? O_CLOEXEC : 0) < 0 ? -errno : 0;
  close(null);
  return shim_number(env, result);
}

// outliveParent(newSession)
static napi_value outlive_parent(napi_env env, napi_callback_info info) {
  int32_t new_session;
  if (!shim_args(env, info, "i", &new_session)) return NULL;
  bool failed = (new_session && setsid() < 0) || prctl(PR_SET_PDEATHSIG, 0) < 0;
  return shim_number(env, failed ? -errno : 0);
}

// closeAllOnExec(). Older headers lack these two numbers, which are the same on every architecture that Node runs on.
#ifndef SYS_close_range
#define SYS_close_range 436
#endif
#define RANGE_CLOEXEC 4

static napi_value close_all_on_exec(napi_env env, napi_callback_info info) {
  (void)info;
  return shim_number(env, syscall(SYS_close_range, STDERR_FILENO + 1, ~0U, RANGE_CLOEXEC) < 0 ? -errno : 0);
}

void shim_init_detach(napi_env env, napi_value exports) {
  shim_export(env, exports, "pointAtNull", point_at_null);
  shim_export(env, exports, "outliveParent", outlive_parent);
  shim_export(env, exports, "closeAllOnExec", close_all_on_exec);
}
