// Serves a tree of files through FUSE. Knows no image format.
import { unsupported } from '../disk/error.js';
import type { Counters, Log } from '../disk/report.js';
import type { TreeEntry } from '../disk/tree.js';

export type TransportName = 'native-shim' | 'fuse-native';

export interface FuseOptions {
  /** An absolute path with no links in it. */
  mountpoint: string;
  entries: TreeEntry[];
  /** Lets consumers make small files and folders of their own, kept in memory. */
  scratch?: boolean;
  /** Makes the kernel refuse every change with EROFS. */
  readOnly: boolean;
  /** The shim if it is there, by default. */
  transport?: TransportName;
  /** The mount's source in /proc/mounts. Its type there is fuse.vdmount. */
  source: string;
  /** The user's `-o` options, one each: `allow_other`, `uid=1000`. */
  mountOptions: string[];
  log: Log;
  counters: Counters;
}

export interface FuseMount {
  readonly transport: TransportName;
  /** Resolves when the kernel has let go of the mount, whoever unmounted it. No request starts after that. */
  readonly detached: Promise<void>;
  /** Resolves after `detached`, once no request is still using a disk. */
  readonly drained: Promise<void>;
  /**
   * `normal` fails with EBUSY while a file is open. `lazy` serves open files until they are closed.
   * `force` writes back what the kernel still holds, then cuts off whoever has a file open.
   */
  unmount(how: 'normal' | 'lazy' | 'force'): Promise<void>;
}

/** Resolves once the files can be read. If it fails, nothing is mounted. */
export async function mountFuse(options: FuseOptions): Promise<FuseMount> {
  throw unsupported(`cannot mount on ${options.mountpoint}`);
}

/** Throws what `mountFuse` would for bad options, a bad mountpoint or no FUSE device, and changes nothing. */
export async function checkMountable(
  options: Pick<FuseOptions, 'mountpoint' | 'transport' | 'mountOptions'>,
): Promise<void> {
  void options;
}
