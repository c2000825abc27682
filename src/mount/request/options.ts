import { misuse } from '../../disk/error.js';
import type { AuditOptions, FuseOptions, WriteOptions } from '../../options/mount.js';
import type { ViewOptions } from '../../options/view.js';
import type { InputStack } from '../../stack/open/inputs.js';
import type { OpenOptions } from '../../stack/session.js';
import { VIEWS } from '../../views/table.js';

/** Plain data, since it is sent to the process that serves the mount. */
export interface MountOptions
  extends
    Omit<OpenOptions, 'log' | 'askKey' | 'signal' | 'forceShare'>,
    ViewOptions,
    WriteOptions,
    FuseOptions,
    AuditOptions {}

export interface MountRequest {
  image: string | InputStack;
  mountpoint: string;
  options: MountOptions;
}

const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
const LONGEST_NAME = 255;

export function takesWrites({ overlay, overlayUse, writable, ephemeral }: MountOptions): boolean {
  return Boolean(writable || ephemeral || (overlay !== undefined && overlayUse !== 'read'));
}

/** Throws on options that contradict each other. */
export function checkOptions(options: MountOptions): void {
  const { overlay, writable, ephemeral, name, uuid, out } = options;
  const writes = takesWrites(options);
  const problems: [boolean | undefined, string][] = [
    [
      [overlay !== undefined, writable, ephemeral].filter(Boolean).length > 1,
      'choose one of --overlay, --writable and --ephemeral',
    ],
    [overlay === '', '--overlay needs a file name'],
    [options.writeback && !writes, '--writeback needs --overlay, --writable or --ephemeral'],
    [writes && options.mountOptions?.includes('ro'), '-o ro contradicts an option that takes writes'],
    [
      options.snapshot !== undefined && (writable || overlay !== undefined),
      'a --snapshot is read-only; add --ephemeral to run it',
    ],
    [
      options.disk !== undefined && overlay !== undefined,
      'an overlay cannot record --disk; convert that disk first, or use --ephemeral',
    ],
    [
      out !== undefined && !Object.hasOwn(VIEWS, out),
      `the view must be one of ${Object.keys(VIEWS).join(', ')}`,
    ],
    [
      uuid !== undefined && (!UUID.test(uuid) || /^[0-]+$/.test(uuid)),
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
