import { shim } from './shim.js';

/** The calls of native-shim/socket.c. A negative result is -errno. */
interface NativeSocket {
  /** The descriptor of a new, listening unix socket, whose file has the mode 600 from the moment it exists. */
  listenPrivately(path: Buffer): number;
  /** Copies the name of a unix socket, and gives its length. An abstract one starts with a NUL. */
  socketPath(fd: number, into: Buffer): number;
}

export const nativeSocket = shim as NativeSocket;
