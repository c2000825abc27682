import { shim } from './shim.js';

/** The calls of native-shim/notify.c. A negative result is -errno. */
interface NativeNotify {
  /** Sends to a unix socket, waiting at most `waitMs` for room there. */
  sendDatagram(address: Buffer, message: Buffer, waitMs: number): number;
  /** The user at the other end of a connected unix socket. */
  peerUser(fd: number): number;
  /** Sets a process title that is longer than the command line was. */
  setLongTitle(title: Buffer): number;
}

export const nativeNotify = shim as NativeNotify;
