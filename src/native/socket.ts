import { shim } from './shim.js';

/** The calls of native-shim/socket.c. A negative result is -errno. */
interface NativeSocket {
  /** The descriptor of a new, listening unix socket, whose file has the mode 600 from the moment it exists. */
  listenPrivately(path: Buffer): number;
  /** Copies the name of a unix socket, and gives its length. An abstract one starts with a NUL. */
  socketPath(fd: number, into: Buffer): number;
  /** SO_SNDBUF, which the system may cap. */
  setSendBuffer(fd: number, bytes: number): number;
  /**
   * Sends `header` and `count` ranges of files, as far as the socket takes them now, and gives the bytes sent. 0 if the
   * ranges are not in the page cache, or could change before the other end reads them.
   */
  sendRanges(fd: number, header: Buffer, ranges: Float64Array, count: number): number;
}

export const nativeSocket = shim as NativeSocket;
