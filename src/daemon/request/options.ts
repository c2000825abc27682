import { misuse } from '../../base/error.js';
import { MiB } from '../../base/units.js';
import { takesWrites, type ImpliedOptions } from '../../exports/request.js';
import type { FillOptions } from '../../options/cache.js';
import type { AuditOptions, FuseOptions, WriteOptions } from '../../options/mount.js';
import type { ViewOptions } from '../../options/view.js';
import {
  CACHE_FILE_OPTIONS,
  INPUT_OPTIONS,
  type CacheFileOptions,
  type InputOptions,
} from '../../options/xmount.js';
import type { InputStack } from '../../open/inputs.js';
import type { OpenOptions } from '../../open/session.js';
import { imageOf, writeOptionsOf, type InputGroup } from '../../open/xmount.js';

/** Plain data, since it is sent to the process that serves the mount. */
export interface MountOptions
  extends
    Omit<OpenOptions, 'log' | 'askKey' | 'signal' | 'forceShare' | 'isMount'>,
    FillOptions,
    ViewOptions,
    WriteOptions,
    FuseOptions,
    ImpliedOptions,
    AuditOptions {}

/** As users give them, with xmount's among them. */
export interface GivenMountOptions
  extends Omit<MountOptions, keyof ImpliedOptions>, InputOptions, CacheFileOptions {}

export interface ServeRequest {
  image: string | InputStack;
  options: MountOptions;
}

export interface MountRequest extends ServeRequest {
  mountpoint: string;
}

const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
const LONGEST_NAME = 255;

/** VirtualBox prints UUIDs in braces. */
function withoutBraces(uuid: string): string {
  return uuid.replace(/^\{(.*)\}$/, '$1');
}

/** Throws on options that contradict each other. */
export function checkOptions(options: MountOptions): void {
  const { overlay, overlayLimit, writable, ephemeral, name, uuid } = options;
  const writes = takesWrites(options);
  const problems: [boolean | undefined, string][] = [
    [
      [overlay !== undefined, writable, ephemeral].filter(Boolean).length > 1,
      'choose one of --overlay, --writable and --ephemeral',
    ],
    [options.fill && !options.remoteCache, '--fill needs --remote-cache'],
    [options.fill && options.offline, '--fill contradicts --offline'],
    [overlay === '', '--overlay needs a file name'],
    [overlayLimit !== undefined && (!writes || writable), '--overlay-limit needs --overlay or --ephemeral'],
    [overlayLimit !== undefined && overlayLimit < MiB, '--overlay-limit needs a size of 1M or more'],
    [options.writeback && !writes, '--writeback needs --overlay, --writable or --ephemeral'],
    [writes && options.mountOptions?.includes('ro'), '-o ro contradicts an option that takes writes'],
    [
      options.snapshot !== undefined && (writable || overlay !== undefined),
      'a --snapshot is read-only; add --ephemeral to run it',
    ],
    [
      uuid !== undefined && (!UUID.test(withoutBraces(uuid)) || /^[{0}-]+$/.test(uuid)),
      '--uuid needs a UUID such as 5d3c1a52-7be0-4c59-a1f4-0c9e6b8d2f17',
    ],
    [
      name !== undefined && (/^\.{0,2}$|[/\0]/.test(name) || Buffer.byteLength(name) > LONGEST_NAME),
      '--name needs a file name, without a folder',
    ],
  ];
  const problem = problems.find(([applies]) => applies);
  if (problem) throw misuse(problem[1]);
}

/** The request that these inputs and options make, with xmount's options turned into our own. */
export function mountRequest(
  groups: InputGroup[],
  mountpoint: string,
  given: GivenMountOptions,
): MountRequest {
  const own = Object.entries(given).filter(([key]) => !(key in INPUT_OPTIONS || key in CACHE_FILE_OPTIONS));
  const options: MountOptions = { ...Object.fromEntries(own), ...writeOptionsOf(given) };
  if (groups[0]?.type === 'qemu') options.linkParentName = true;
  checkOptions(options);
  if (options.uuid) options.uuid = withoutBraces(options.uuid);
  return { image: imageOf(groups, given), mountpoint, options };
}
