// Serves a tree of files through FUSE. Knows no image format.
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { unsupported, VdmountError } from '../../base/error.js';
import { listMounts, mountAt } from '../../base/proc.js';
import { settlesWithin } from '../../disk/io.js';
import type { Counters, Log } from '../../base/report.js';
import type { TreeEntry } from '../../exports/tree.js';
import { loadFuseAddon } from '../../native/fuse.js';
import { cannotMount, checkMountpoint, checkSystem } from './checks.js';
import { Faults } from '../faults.js';
import { Files } from './files.js';
import { detach, runProgram } from './mounts.js';
import { parseOptions, type Settings } from './options.js';
import type { Connection, Served, Transport } from './transport.js';
import { pathOf, Tree } from './tree.js';

export type TransportName = 'native-shim' | 'fuse-native';

export interface FuseOptions {
  /** An absolute path with no links in it. */
  mountpoint: string;
  entries: TreeEntry[];
  /** Lets consumers make small files and folders of their own, kept in memory. */
  scratch?: boolean;
  /** Makes the kernel refuse every change with EROFS. */
  readOnly: boolean;
  /** Whether some of the bytes come from a server. */
  remote?: boolean;
  /** By default the shim, where libfuse 3 is installed. */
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

type Request = Pick<FuseOptions, 'mountpoint' | 'transport' | 'mountOptions'>;

/** The larger keeps several requests running, and so several cores decoding. Over a link, what goes unread costs more. */
const READ_AHEAD_KIB = { local: 2048, remote: 1024 };
/** How long a forced unmount waits for changed pages, which a dead server may never let through. */
const WRITE_BACK_MS = 20_000;

async function loadTransport(name: TransportName): Promise<Transport> {
  if (name === 'fuse-native') return (await import('./portable/index.js')).transport;
  const fuseAddon = loadFuseAddon();
  if (!fuseAddon.calls) throw unsupported(`${fuseAddon.problem}: ${fuseAddon.mend}`);
  return (await import('./shim/index.js')).transport;
}

async function prepare(
  request: Request,
): Promise<{ name: TransportName; transport: Transport; settings: Settings }> {
  const settings = parseOptions(request.mountOptions);
  const name = request.transport ?? (loadFuseAddon().calls ? 'native-shim' : 'fuse-native');
  const transport = await loadTransport(name);
  await checkMountpoint(request.mountpoint, settings);
  await checkSystem(request.mountpoint, settings, transport.helper);
  return { name, transport, settings };
}

/** Throws what `mountFuse` would for bad options, a bad mountpoint or no FUSE device, and changes nothing. */
export async function checkMountable(options: Request): Promise<void> {
  await prepare(options);
}

/** Resolves once the files can be read. If it fails, nothing is mounted. */
export async function mountFuse(options: FuseOptions): Promise<FuseMount> {
  const { mountpoint, entries, counters, scratch = false } = options;
  const { name, transport, settings } = await prepare(options);
  settings.readOnly ||= options.readOnly;
  settings.source ??= options.source;
  const tree = new Tree(entries, { owner: settings.owner, readOnly: settings.readOnly, scratch });
  const files = new Files(tree, new Faults(options.log, counters), counters);
  const served = { mountpoint, settings, entries, tree, files, remote: options.remote };
  const connection = await transport.connect(served);

  const device = mountAt(mountpoint)?.device;
  if (!device) {
    connection.cutOff();
    throw cannotMount(mountpoint, 'EIO', 'it was unmounted at once');
  }
  // The kernel's own limit is 128 KiB, and only root may raise it.
  const readAhead = READ_AHEAD_KIB[options.remote ? 'remote' : 'local'];
  await writeFile(`/sys/class/bdi/${device}/read_ahead_kb`, `${readAhead}`).catch(() => {});
  return {
    transport: name,
    detached: connection.ended,
    drained: connection.ended.then(() => files.drain()),
    unmount: unmounter(served, connection, device),
  };
}

function unmounter(
  { mountpoint, files }: Served,
  connection: Connection,
  device: string,
): FuseMount['unmount'] {
  let ended = false;
  void connection.ended.then(() => (ended = true));
  // Once we are unmounted, the folder and even the device number can be someone else's.
  const isVisible = (): boolean => !ended && mountAt(mountpoint)?.device === device;

  async function writeBack(): Promise<void> {
    const open = files.openForWriting();
    if (open.length === 0) return;
    // Another process has to do it: this one must stay free to answer.
    if (isVisible()) await runProgram('sync', ['--', ...open.map((file) => join(mountpoint, pathOf(file)))]);
    else await Promise.all(open.map(async (file) => connection.writeBack?.(file)));
  }

  async function release(how: { lazy: boolean; abort?: boolean }): Promise<void> {
    if (isVisible()) {
      // It is no failure if someone else was quicker.
      await detach(mountpoint, how).catch((error) => (isVisible() ? Promise.reject(error) : undefined));
    } else if (
      !ended &&
      listMounts().some((entry) => entry.device === device && entry.mountpoint === mountpoint)
    ) {
      throw new VdmountError('EBUSY', `cannot unmount ${mountpoint}: another mount covers it`);
    }
  }

  return async (how) => {
    if (how !== 'force') return release({ lazy: how === 'lazy' });
    await settlesWithin(WRITE_BACK_MS, writeBack());
    await release({ lazy: true, abort: true }).finally(() => connection.cutOff());
    await connection.ended;
  };
}
