// Cached ranges of files, as src/disk/file-ranges.ts packs them. Both addons answer reads from these.
#ifndef VDMOUNT_RANGES_H
#define VDMOUNT_RANGES_H

#include "shim.h"

#include <sys/uio.h>

#define PROBE_STEP (128 << 10)
// Below this, splicing's further system calls cost more than a second copy.
#define SHORTEST_SPLICE (64 << 10)

typedef struct {
  double fd, at, length;
} range;

// The total length of the first `count` ranges in `list`. 0 if they are no such thing, or one is longer than `most`.
static inline size_t ranges_in(napi_env env, napi_value list, int32_t count, double most, range **ranges) {
  napi_typedarray_type type;
  size_t room, length = 0;
  if (napi_get_typedarray_info(env, list, &type, &room, (void **)ranges, NULL, NULL) != napi_ok ||
      type != napi_float64_array || (size_t)count > room * sizeof(double) / sizeof(range))
    return 0;
  for (range *r = *ranges; r < *ranges + count; length += r++->length)
    if (!(r->length >= 1 && r->length <= most)) return 0;
  return length;
}

static inline bool read_if_cached(int fd, char *into, ssize_t length, off_t at) {
  return preadv2(fd, &(struct iovec){into, length}, 1, at, RWF_NOWAIT) == length;
}

static inline bool copy_if_cached(const range *ranges, size_t count, char *into) {
  for (size_t i = 0; i < count; into += (size_t)ranges[i++].length)
    if (!read_if_cached(ranges[i].fd, into, ranges[i].length, ranges[i].at)) return false;
  return true;
}

// splice cannot be told not to wait for the disk, and this thread must not. So the page cache is sampled first.
static inline bool seems_cached(range r) {
  char byte;
  off_t last = r.at + r.length - 1;
  for (off_t at = r.at; at < last; at += PROBE_STEP)
    if (!read_if_cached(r.fd, &byte, 1, at)) return false;
  return read_if_cached(r.fd, &byte, 1, last);
}

#endif
