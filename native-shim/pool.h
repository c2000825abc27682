// Threads for work that only computes. libuv's pool has four whatever the machine, and file reads
// and syncs would queue behind us there.
#ifndef VDMOUNT_POOL_H
#define VDMOUNT_POOL_H

#include "shim.h"

typedef struct pool_job {
  struct pool_job *next;
  // Called on a pool thread.
  void (*run)(struct pool_job *);
  // Called afterwards on the submitting thread, with no `env` if that is shutting down. Frees the job.
  void (*finish)(napi_env, struct pool_job *);
} pool_job;

// False if no thread could be started. The event loop stays alive until the job has finished.
bool pool_submit(napi_env env, pool_job *job);

#endif
