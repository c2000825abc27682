#include "pool.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>

#define MAX_THREADS 16

typedef struct {
  pthread_mutex_t lock;
  pthread_cond_t wake;
  pool_job *first, *last;
  bool stopping;
  napi_threadsafe_function finished;
  // Only the JavaScript thread uses the rest.
  pthread_t threads[MAX_THREADS];
  int started, cores, unfinished;
} pool;

// Each JavaScript thread has a pool of its own.
static __thread pool *own;

static void *work(void *data) {
  pool *p = data;
  // A worker that wakes must not push the thread that woke it off its core: that one has more work to hand out.
  pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0});
  for (;;) {
    pthread_mutex_lock(&p->lock);
    while (!p->first && !p->stopping) pthread_cond_wait(&p->wake, &p->lock);
    pool_job *job = p->first;
    if (job) p->first = job->next;
    pthread_mutex_unlock(&p->lock);
    if (!job) return NULL;
    job->run(job);
    if (napi_call_threadsafe_function(p->finished, job, napi_tsfn_nonblocking) != napi_ok) job->finish(NULL, job);
  }
}

static void finish(napi_env env, napi_value function, void *context, void *data) {
  (void)function;
  (void)context;
  pool_job *job = data;
  if (env && own && --own->unfinished == 0) napi_unref_threadsafe_function(env, own->finished);
  job->finish(env, job);
}

// Runs before the environment frees the buffers that jobs point into.
static void stop(void *data) {
  pool *p = data;
  pthread_mutex_lock(&p->lock);
  p->stopping = true;
  pthread_cond_broadcast(&p->wake);
  pthread_mutex_unlock(&p->lock);
  for (int i = 0; i < p->started; i++) pthread_join(p->threads[i], NULL);
  free(p);
  own = NULL;
}

static pool *create(napi_env env) {
  pool *p = malloc(sizeof *p);
  if (!p) return NULL;
  *p = (pool){.lock = PTHREAD_MUTEX_INITIALIZER, .wake = PTHREAD_COND_INITIALIZER, .cores = MAX_THREADS};
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0 && CPU_COUNT(&allowed) < MAX_THREADS)
    p->cores = CPU_COUNT(&allowed);
  napi_value name;
  if (napi_create_string_utf8(env, "pool", NAPI_AUTO_LENGTH, &name) != napi_ok ||
      napi_create_threadsafe_function(env, NULL, NULL, name, 0, 1, NULL, NULL, NULL, finish, &p->finished) != napi_ok) {
    free(p);
    return NULL;
  }
  napi_unref_threadsafe_function(env, p->finished);
  napi_add_env_cleanup_hook(env, stop, p);
  return p;
}

bool pool_submit(napi_env env, pool_job *job) {
  pool *p = own ? own : (own = create(env));
  if (!p) return false;
  bool all_busy = p->started <= p->unfinished;
  if (all_busy && p->started < p->cores && pthread_create(&p->threads[p->started], NULL, work, p) == 0) p->started++;
  if (p->started == 0) return false;
  if (p->unfinished++ == 0) napi_ref_threadsafe_function(env, p->finished);
  job->next = NULL;
  pthread_mutex_lock(&p->lock);
  if (p->first) p->last->next = job;
  else p->first = job;
  p->last = job;
  pthread_mutex_unlock(&p->lock);
  pthread_cond_signal(&p->wake);
  return true;
}
