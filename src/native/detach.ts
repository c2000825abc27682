import { shim } from './shim.js';

/** The calls of native-shim/detach.c. A negative result is -errno. */
interface NativeDetach {
  /** Makes the descriptor one of /dev/null. */
  pointAtNull(fd: number): number;
  /** Cancels the signal that the parent's end would bring. With 1, also leaves its terminal and process group. */
  outliveParent(newSession: number): number;
  /** Keeps children from inheriting descriptors that they were not given. Needs Linux 5.11. */
  closeAllOnExec(): number;
}

export const nativeDetach = shim as NativeDetach;
