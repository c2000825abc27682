// The fuse-native transport: libfuse 2 on threads of its own, which needs no compiler.
import { statSync } from 'node:fs';
import { mountAt } from '../../../base/proc.js';
import { cannotMount } from '../checks.js';
import { deviceDescriptors, isDevice } from '../mounts.js';
import { libfuseOptions } from '../options.js';
import { signal, type Connection, type Served, type Transport } from '../transport.js';
import { MAX_TEXT_BYTES, startFuse } from './binding.js';
import { operations } from './operations.js';

const OPTIONS = [
  ...['big_writes', 'attr_timeout=86400', 'entry_timeout=86400'],
  // The folder has been checked already.
  'nonempty',
  // Otherwise a lock file that is removed just after closing leaves a hidden file in its folder.
  'hard_remove',
  // libfuse ends idle threads beyond ten, and fuse-native never frees what it allocates for one.
  ...['max_background=9', 'congestion_threshold=9'],
];
/** fuse-native tells of no unmount, so we look. */
const WATCH_MS = 100;

/** The latest mount to have had each descriptor number. */
const holders = new Map<number, Served>();

/** Changes when the kernel lets go of the file system, which a lazy unmount puts off. Needs sysfs. */
function kernelIdentity(device: string | undefined): number | undefined {
  try {
    return statSync(`/sys/class/bdi/${device}`, { throwIfNoEntry: false })?.ino;
  } catch {
    return undefined;
  }
}

async function connect(served: Served): Promise<Connection> {
  const { mountpoint, settings, entries } = served;
  if (Buffer.byteLength(mountpoint) > MAX_TEXT_BYTES) {
    throw cannotMount(mountpoint, 'ENAMETOOLONG', 'a path this long needs the native-shim transport');
  }
  // With no way to drop cached pages, files that share changing bytes must do without the cache.
  settings.directIo ||= !settings.readOnly && entries.some((entry) => 'window' in entry && entry.window);
  const options = libfuseOptions(
    settings,
    [
      ...OPTIONS,
      settings.directIo ? 'direct_io' : 'kernel_cache',
      ...(settings.keepHandles ? ['noforget'] : []),
    ],
    MAX_TEXT_BYTES,
  );

  const [ready, ended] = [signal(), signal()];
  let stopped = false;
  const cutOff = (): void => {
    stopped = true;
    ended.resolve();
  };
  const init = (done: (status: number) => void): void => {
    done(0);
    ready.resolve();
  };

  const before = deviceDescriptors();
  let letGo: () => void;
  try {
    letGo = startFuse(mountpoint, options, { ...operations(served, () => stopped), init });
  } catch {
    throw cannotMount(mountpoint, 'EIO', 'libfuse refused');
  }
  const descriptors = deviceDescriptors().filter((descriptor) => !before.includes(descriptor));
  for (const descriptor of descriptors) holders.set(descriptor, served);
  const device = mountAt(mountpoint)?.device;
  const identity = kernelIdentity(device);

  // libfuse closes the device once its threads have ended, which a stuck request holds up.
  const watch = setInterval(() => {
    const closed = !descriptors.some(
      (descriptor) => holders.get(descriptor) === served && isDevice(descriptor),
    );
    if (closed || kernelIdentity(device) !== identity) cutOff();
    if (!closed) return;
    clearInterval(watch);
    letGo();
  }, WATCH_MS);

  await Promise.race([ready.promise, ended.promise]);
  return { ended: ended.promise, cutOff };
}

export const transport: Transport = { helper: 'fusermount', connect };
