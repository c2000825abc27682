// The calls of native-shim/fuse*.c. The constants mirror native-shim/fuse.h.
import { loadAddon } from './addon.js';

/** The room that receiving one request needs: the largest write and its headers. */
export const INBOX_ROOM = 2 ** 20 + 4096;

// prettier-ignore
export enum Op {
  Read = 1, Write, Fsync, Fallocate, Lseek, Open, Release, Lookup, Getattr,
  Setattr, Readlink, Readdir, Statfs, Create, Mkdir, Unlink, Rmdir, Rename,
  Interrupt, Ready, Ended,
}

/**
 * Places in the shared array. `Target` is a handle, an inode, or the folder that holds the name.
 * `Extra` is where a write's data lies in the inbox, or the folder that a rename moves to.
 */
// prettier-ignore
export enum Field {
  Op, Slot, Target, Offset, Length, Flags, Extra,
  Ino, Mode, Links, Uid, Gid, Size, Blocks, Mtime,
  Handle, OpenFlags,
  Unit, Total, Free, Nodes, FreeNodes, NameLength,
  Count,
}

/** In a Setattr request, for what it leaves alone. */
export const UNCHANGED = -1;

/** The kernel's FOPEN_ flags. It ignores those that it does not know. */
export const OPEN_DIRECT_IO = 1 << 0;
export const OPEN_KEEP_CACHE = 1 << 1;
export const OPEN_PARALLEL_DIRECT_WRITES = 1 << 6;

export type Session = { readonly session: unique symbol };

/** Each request takes exactly one reply, which frees its slot. On a closed session, calls do nothing. */
interface NativeFuse {
  /** Both texts end in a zero byte. `maxRead` repeats that option, or is 0. Starts paused, or returns libfuse's complaint. */
  fuseMount(
    mountpoint: Buffer,
    options: Buffer,
    maxRead: number,
    fields: Float64Array,
    onRequest: (name: string, newName: string) => void,
  ): Session | string;
  /** Receives requests at this place from now on. */
  fuseReceiveInto(session: Session, inbox: Buffer, offset: number): void;
  fusePause(session: Session): void;
  /** `value` is -errno, a count or an offset. Attributes and the like are taken from the fields. */
  fuseReply(session: Session, slot: number, value: number): void;
  fuseReplyData(session: Session, slot: number, data: Buffer): void;
  /**
   * Answers a read with `count` ranges of files, each a descriptor, an offset and a length. On -errno nothing was sent:
   * EAGAIN if they are not in the page cache, or do not fit the pipe.
   */
  fuseReplyRanges(session: Session, slot: number, ranges: Float64Array, count: number): number;
  /** Returns the room that the folder entry needs, and writes it if it fits. */
  fuseAddEntry(into: Buffer, name: string, ino: number, mode: number, next: number): number;
  /** Writes back and drops cached pages; a length of 0 means all. Resolves to 0 or -errno. */
  fuseInvalidate(session: Session, ino: number, offset: number, length: number): Promise<number>;
  /** Not while an invalidation is running. */
  fuseClose(session: Session): void;
}

/** Only for use once `loadFuseAddon` has had no problem. */
export let nativeFuse: NativeFuse;

/** Left to the first mount, so that an NBD server never loads libfuse. */
export function loadFuseAddon(): ReturnType<typeof loadAddon> {
  const addon = loadAddon('fuse');
  nativeFuse = addon.calls as NativeFuse;
  return addon;
}
