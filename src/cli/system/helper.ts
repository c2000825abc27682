// What mount(8) and umount(8) run for the type vdmount.
import { Command, Option } from 'commander';
import { isMisuse, misuse } from '../../base/error.js';
import { orElse } from '../../base/or-else.js';
import { kernelText, listMounts, MOUNT_TYPE, mountAt } from '../../base/proc.js';
import { printable } from '../../base/text.js';
import { runProgram } from '../../serve/fuse/mounts.js';
import { parseOptions } from '../../serve/fuse/options.js';
import { mountInBackground } from '../../daemon/process/background.js';
import type { MountRequest } from '../../daemon/request/options.js';
import { digestOf } from '../../daemon/control/socket.js';
import { createLog } from '../../daemon/logging/log.js';
import { withAbsolutePaths } from '../../daemon/request/paths.js';
import { findServers, serverOf } from '../../daemon/control/client.js';
import { unmount } from '../../daemon/control/unmount.js';
import { splitMountOptions } from '../../options/values.js';
import { requestOf, withConfig } from '../mount-request.js';
import { applySetting, keyNamed, type Values } from './settings.js';

/** mount(8)'s exit codes. */
const EXIT = { usage: 1, failure: 32 };
/** mount(8) gives its helpers none, and the bridge needs one. */
const DEFAULT_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';
/** Only mount(8) cares about these. src/serve/fuse passes over more of the kind. */
const FOR_MOUNT =
  /^(no)?(owner|group|mand|iversion)$|^(silent|loud|r?(private|shared|slave|unbindable))$|^(user|u?helper)=/;
/** What mount(8) itself would note for systemd and umount(8). */
const NOTED = /^(_netdev$|x-)/;

interface Flags {
  o?: string[];
  s?: boolean;
  f?: boolean;
  n?: boolean;
  l?: boolean;
  N?: string;
}

async function requestFor(names: string[], { o: items = [], s: sloppy }: Flags): Promise<MountRequest> {
  const values: Values = {};
  const forFuse: string[] = [];
  for (const item of items) {
    if (item === 'remount') throw misuse('a mount cannot be changed; unmount it, and mount it again');
    const [, name = '', value] = /^([^=]*)(?:=(.*))?$/s.exec(item)!;
    const key = keyNamed(name);
    if (key && key !== 'mountOptions') applySetting(values, key, value);
    else if (!FOR_MOUNT.test(item) && (!sloppy || orElse(() => parseOptions([item])))) forFuse.push(item);
  }
  // To mount(8), "ro" means the same data, read-only.
  const given = await withConfig(names, { ...values, mountOptions: forFuse.filter((item) => item !== 'ro') });
  const request = requestOf(given.names, given.options);
  const { options } = request;
  if (forFuse.includes('ro')) {
    Object.assign(options, { writable: undefined, ephemeral: undefined, writeback: undefined });
    if (options.overlay !== undefined) options.overlayUse = 'read';
  }
  return request;
}

/** `mount -a` cannot tell for every source that its line is mounted, and then asks again. */
async function isMounted(request: MountRequest): Promise<boolean> {
  const mount = mountAt(request.mountpoint);
  if (mount?.type !== MOUNT_TYPE) return false;
  return serverOf(mount, await findServers(mount.mountpoint, [mount]))?.report?.digest === digestOf(request);
}

/** Without an entry in mount(8)'s own table, umount(8) sees only "fuse", and does not run our helper. */
async function noteMount(mountpoint: string, items: string[]): Promise<void> {
  const options = ['helper=vdmount', ...items.filter((item) => NOTED.test(item) && !item.includes(','))];
  const how = ['--fake', '--internal-only', '--no-canonicalize', '-t', MOUNT_TYPE, '-o', options.join(',')];
  await runProgram('mount', [
    ...how,
    '--source',
    mountAt(mountpoint)?.source ?? 'vdmount',
    '--target',
    mountpoint,
  ]);
}

/** autofs makes every process wait at the mountpoint until we are done, except those of one group. */
function isAutomounter(): boolean {
  const group = /.*\) \S+ \d+ ([1-9]\d*)/s.exec(kernelText('/proc/self/stat'))?.[1];
  return listMounts().some(({ type, options }) => type === 'autofs' && options.includes(`,pgrp=${group},`));
}

async function mount(image: string, mountpoint: string, flags: Flags): Promise<void> {
  const request = withAbsolutePaths(await requestFor([image, mountpoint], flags), process.pid);
  if (flags.f || (await isMounted(request))) return;
  await mountInBackground(request, { log: createLog() }, !isAutomounter());
  if (!flags.n && process.geteuid!() === 0) await noteMount(request.mountpoint, flags.o ?? []);
}

/** Both programs may pass all of these flags. */
function helper(name: string, work: (names: string[], flags: Flags) => Promise<void>): Command {
  const command = new Command(name).option('-o <options>', '', splitMountOptions);
  for (const flag of ['-s', '-f', '-n', '-v', '-l', '-r', '-t <type>', '-N <namespace>'])
    command.addOption(new Option(flag));
  return command.action(async () => {
    const flags = command.opts<Flags>();
    process.env.PATH ||= DEFAULT_PATH;
    try {
      if (flags.N !== undefined) throw misuse(`run it in the namespace ${printable(flags.N)} with nsenter`);
      await work(command.args, flags);
    } catch (error) {
      process.exitCode = isMisuse(error) ? EXIT.usage : EXIT.failure;
      throw error;
    }
  });
}

export function helperCommands(): Command[] {
  return [
    helper('mount-helper', ([image, mountpoint], flags) => mount(image!, mountpoint!, flags)).arguments(
      '<image> <mountpoint>',
    ),
    helper('umount-helper', ([mountpoint], { l, f }) =>
      unmount(mountpoint!, { lazy: l || f, log: createLog() }),
    ).argument('<mountpoint>'),
  ];
}
