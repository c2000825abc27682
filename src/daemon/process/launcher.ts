// The Debian package's command is a small program, packaging/launcher.c. For a background mount it starts Node as
// its child and waits, so that this process can serve the mount while the launcher returns to the shell.

export interface Launcher {
  pid: number;
  /** The descriptors that it passed on from its own caller. */
  descriptors: number[];
  /** Set once this process serves a mount. Lets the launcher exit, when the command has no more to print. */
  release?(): Promise<void>;
}

let launcher: Launcher | undefined;

/** Only the command calls this, so that a program that uses the API is never made a daemon. */
export function findLauncher(): Launcher | undefined {
  const [pid, ...descriptors] = (process.env.VDMOUNT_LAUNCHER ?? '').split(' ').map(Number);
  delete process.env.VDMOUNT_LAUNCHER;
  if (pid && pid === process.ppid) launcher = { pid, descriptors };
  return launcher;
}

export function waitingLauncher(): Launcher | undefined {
  return launcher;
}
