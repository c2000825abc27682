// The package's `vdmount` command. It runs the command line under the Node that lies beside it.
//
// Node cannot fork, so on its own it needs a second Node for a background mount. Here the launcher is the process
// that returns to the shell, and its child goes on to serve the mount: see src/daemon/process/stay-behind.ts.
// For every other command the launcher becomes Node. Which of the two it is need only be guessed, since either
// way works for any command. The build takes OTHER_COMMANDS, NOT_IN_BACKGROUND and SERVING_FLAG from src.
// SNAPSHOT is where a Node that has no start-up snapshot built in keeps one.
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <regex.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

#define STREAMS 3

static const char *const other_commands[] = {OTHER_COMMANDS, NULL};

// What Node changes in the streams that it shares with the caller, and restores only if it exits in order.
static struct {
  int flags[STREAMS];
  struct termios terminal;
  bool has_terminal;
} saved;

static _Noreturn void fail(const char *what) {
  fprintf(stderr, "vdmount: %s: %s\n", what, strerror(errno));
  exit(1);
}

static bool is_background_mount(int argc, char **argv) {
  if (argc < 3) return false;
  if (strcmp(argv[1], "system") == 0 && strcmp(argv[2], "mount-helper") == 0) return true;
  for (const char *const *name = other_commands; *name; name++)
    if (strcmp(argv[1], *name) == 0) return false;
  regex_t pattern;
  if (regcomp(&pattern, NOT_IN_BACKGROUND, REG_EXTENDED | REG_NOSUB) != 0) return false;
  bool background = true;
  for (int i = 1; background && i < argc; i++) background = regexec(&pattern, argv[i], 0, NULL, 0) != 0;
  regfree(&pattern);
  return background;
}

// The launcher is FOLDER/bin/vdmount.
static char *installed_path(const char *name) {
  char *folder = realpath("/proc/self/exe", NULL), *path;
  if (!folder) fail("/proc/self/exe");
  for (int up = 0; up < 2 && strchr(folder, '/'); up++) *strrchr(folder, '/') = '\0';
  if (asprintf(&path, "%s/%s", folder, name) < 0) fail("cannot start");
  free(folder);
  return path;
}

// A process title can be no longer than the command line, and a mount's holds a path.
static _Noreturn void become_node(int argc, char **argv, int room_for_title) {
  char *node = installed_path("bin/node"), **args = calloc(argc + 6, sizeof *args);
  if (!args || asprintf(&args[0], "%-*s", room_for_title, node) < 0) fail("cannot start");
  char *snapshot = installed_path(SNAPSHOT), **next = args + 1;
  *next++ = SERVING_FLAG;
  if (access(snapshot, R_OK) == 0) {
    *next++ = "--snapshot-blob";
    *next++ = snapshot;
  }
  *next++ = installed_path("dist/bundle/vdmount.cjs");
  for (int i = 1; i < argc; i++) *next++ = argv[i];
  execv(node, args);
  fail(node);
}

// Tells Node our process id, and which descriptors are the caller's.
static void set_launcher_variable(void) {
  char *text;
  size_t length;
  FILE *out = open_memstream(&text, &length);
  DIR *descriptors = opendir("/proc/self/fd");
  if (!out || !descriptors) fail("/proc/self/fd");
  fprintf(out, "%d", getpid());
  for (struct dirent *entry; (entry = readdir(descriptors));)
    if (entry->d_name[0] != '.' && atoi(entry->d_name) != dirfd(descriptors)) fprintf(out, " %s", entry->d_name);
  closedir(descriptors);
  if (fclose(out) != 0 || setenv("VDMOUNT_LAUNCHER", text, 1) != 0) fail("cannot start");
  free(text);
}

static void save_streams(void) {
  for (int fd = 0; fd < STREAMS; fd++) saved.flags[fd] = fcntl(fd, F_GETFL);
  saved.has_terminal = tcgetpgrp(STDIN_FILENO) == getpgrp() && tcgetattr(STDIN_FILENO, &saved.terminal) == 0;
}

static void restore_flags(void) {
  for (int fd = 0; fd < STREAMS; fd++)
    if (saved.flags[fd] >= 0) fcntl(fd, F_SETFL, saved.flags[fd]);
}

// A prompt for a passphrase may have turned the echo off.
static void restore_streams(void) {
  restore_flags();
  if (saved.has_terminal && tcgetpgrp(STDIN_FILENO) == getpgrp()) tcsetattr(STDIN_FILENO, TCSANOW, &saved.terminal);
}

// The child gets SIGTERM when we end, and undoes whatever it has begun.
static _Noreturn void die_of(int number) {
  restore_streams();
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, number);
  signal(number, SIG_DFL);
  raise(number);
  sigprocmask(SIG_UNBLOCK, &only, NULL);
  exit(128 + number);
}

// Returns the exit code. The child sends SIGUSR1 when the mount is ready.
static int wait_for(pid_t child, const sigset_t *signals) {
  for (;;) {
    siginfo_t info;
    int status, number = sigwaitinfo(signals, &info);
    if (number == SIGUSR1 && info.si_pid == child) {
      restore_flags();
      return 0;
    }
    if (number == SIGINT || number == SIGTERM || number == SIGHUP) die_of(number);
    if (number != SIGCHLD || waitpid(child, &status, WNOHANG) != child) continue;
    if (WIFEXITED(status)) return WEXITSTATUS(status);
    restore_streams();
    const char *name = sigabbrev_np(WTERMSIG(status));
    fprintf(stderr, "vdmount: the mount's process ended early (SIG%s)\n", name ? name : "RT");
    return 1;
  }
}

int main(int argc, char **argv) {
  if (!is_background_mount(argc, argv)) become_node(argc, argv, 0);

  set_launcher_variable();
  save_streams();
  const int awaited[] = {SIGINT, SIGTERM, SIGHUP, SIGUSR1, SIGCHLD};
  sigset_t signals, before;
  sigemptyset(&signals);
  for (size_t i = 0; i < sizeof awaited / sizeof *awaited; i++) sigaddset(&signals, awaited[i]);
  signal(SIGCHLD, SIG_DFL);
  sigprocmask(SIG_BLOCK, &signals, &before);

  pid_t launcher = getpid(), child = fork();
  if (child < 0) fail("cannot start the mount's process");
  if (child > 0) return wait_for(child, &signals);
  prctl(PR_SET_PDEATHSIG, SIGTERM);
  if (getppid() != launcher) return 1;
  sigprocmask(SIG_SETMASK, &before, NULL);
  become_node(argc, argv, PATH_MAX);
}
