// fuse-native 2.2.6, entered below its own mount and unmount. The first cannot pass `ro` or `big_writes`,
// and refuses to cover a volume; the second is lazy, and gives the path to a shell.
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { explain, hasCode, unsupported } from '../../../base/error.js';
import { nativeIo } from '../../../native/io.js';
import type { Operations } from './operations.js';

interface Fuse {
  _thread: Buffer;
  _handlers: unknown;
  _getImplementedArray(): unknown;
}

interface Library {
  Fuse: new (mountpoint: string, operations: Operations, options: { timeout: false }) => Fuse;
  binding: {
    sizeof_fuse_thread_t: number;
    fuse_native_mount(
      mountpoint: string,
      options: string,
      thread: Buffer,
      fuse: Fuse,
      ...rest: unknown[]
    ): void;
    fuse_native_unmount(mountpoint: string, thread: Buffer): void;
  };
}

/** It copies the mountpoint and the options into fields of 1024 bytes, and cuts off the rest. */
export const MAX_TEXT_BYTES = 1000;

function load(): Library {
  try {
    const main = createRequire(import.meta.url).resolve('fuse-native');
    const require = createRequire(main);
    return { Fuse: require(main), binding: require('node-gyp-build')(dirname(main)) };
  } catch (error) {
    const why = hasCode(error, 'MODULE_NOT_FOUND')
      ? 'it is not installed'
      : explain(error).reason.split('\n')[0];
    throw unsupported(`the fuse-native transport is not available: ${why}`, { cause: error });
  }
}

const { Fuse, binding } = load();

/** Mounts, or throws. Until the returned function is called, the mount keeps the process alive. */
export function startFuse(mountpoint: string, options: string, operations: Operations): () => void {
  const fuse = new Fuse(mountpoint, operations, { timeout: false });
  // The binding keeps libuv handles in this memory and never closes them, so Node still writes to it as it ends.
  const allocate = (length: number): Buffer => nativeIo.lastingBuffer(length);
  const thread = (fuse._thread = allocate(binding.sizeof_fuse_thread_t));
  binding.fuse_native_mount(
    mountpoint,
    `-o${options}`,
    thread,
    fuse,
    allocate,
    fuse._handlers,
    fuse._getImplementedArray(),
  );
  return () => binding.fuse_native_unmount(mountpoint, thread);
}
