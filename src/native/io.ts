import { shim } from './shim.js';

export const SEEK_DATA = 3;
export const SEEK_HOLE = 4;
/** fallocate mode: FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE. */
export const PUNCH_HOLE = 3;

/** The calls of native-shim/io.c. A negative result is -errno. */
interface NativeIo {
  /** Reads as much as the page cache holds, without blocking. */
  readCached(fd: number, into: Buffer, offset: number): number;
  /** How far into the buffer the first address lies that is a multiple of `unit`, a power of two. */
  bytesToBoundary(bytes: Buffer, unit: number): number;
  /** Zeros in memory that is never freed, not even while Node ends. */
  lastingBuffer(length: number): Buffer;
  seek(fd: number, offset: number, whence: number): number;
  /** Allocates blocks on this thread, and leaves the file's length as it is. */
  reserve(fd: number, offset: number, length: number): number;
  /** The `f_type` of statfs(2). */
  fileSystemType(fd: number): number;
  /** The descriptor of a new file that is only in memory. */
  memoryFile(): number;
  /** Takes an OFD read lock on one byte. */
  lockByte(fd: number, byte: number): number;
  /** 1 if another open file description has a lock on the byte. */
  probeByte(fd: number, byte: number): number;
  fallocate(fd: number, mode: number, offset: number, length: number): Promise<number>;
  /** 0 if both ranges could be read, and are the same. */
  compare(fd: number, offset: number, otherFd: number, otherOffset: number, length: number): Promise<number>;
  /** Starts writing the file's changed pages to the disk. It promises nothing, and leaves a failure for the next sync. */
  writeOut(fd: number): Promise<number>;
  /** POSIX_FADV_DONTNEED for the whole file. */
  uncache(fd: number): Promise<number>;
}

export const nativeIo = shim as NativeIo;
