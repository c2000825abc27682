// The user's `-o` options, and who may use the files.
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { isRoot } from './mounts.js';

export interface Owner {
  uid: number;
  gid: number;
  umask: number;
}

export interface Settings {
  owner: Owner;
  /** Whom else the kernel and libfuse let in at all. The files' modes decide the rest. */
  allow?: 'allow_other' | 'allow_root';
  readOnly: boolean;
  nonEmpty: boolean;
  directIo: boolean;
  source?: string;
  /** File handles must outlive the kernel's memory of a file, as an NFS export needs. */
  keepHandles: boolean;
  /** For libfuse to pass on. */
  kernel: string[];
}

const words = (text: string): Set<string> => new Set(text.trim().split(/\s+/));

const OURS = words(`
  ro rw nonempty direct_io allow_other allow_root no_allow_other uid= gid= umask= fsname= noforget remember= atime noatime
`);
const FOR_KERNEL = words('suid nosuid dev nodev exec noexec sync async dirsync auto_unmount');
const FOR_SELINUX = words('context= fscontext= defcontext= rootcontext=');
/** Meant for mount(8), or about things that are always on, or tuned here. Nobody can make a link in a mount. */
const WITHOUT_EFFECT = words(`
  defaults auto noauto user users nouser nofail _netdev comment= relatime norelatime strictatime
  diratime nodiratime lazytime nolazytime default_permissions subtype= big_writes large_read kernel_cache
  auto_cache noauto_cache use_ino readdir_ino hard_remove intr intr_signal= async_read sync_read
  atomic_o_trunc entry_timeout= attr_timeout= ac_attr_timeout= negative_timeout=
  max_read= max_write= max_readahead= max_background= congestion_threshold= max_idle_threads=
  splice_read splice_write splice_move no_splice_read no_splice_write no_splice_move no_remote_lock
  nostrictatime symfollow nosymfollow seclabel nousers
`);

const LARGEST_ID = 2 ** 32 - 2;
const PRIVATE = 0o077;
const READABLE_BY_GROUP = 0o027;
const READABLE_BY_ALL = 0o022;

function parseId(text: string | undefined): number | undefined {
  return text !== undefined && /^\d+$/.test(text) && Number(text) <= LARGEST_ID ? Number(text) : undefined;
}

function idOption(given: Map<string, string>, name: 'uid' | 'gid'): number | undefined {
  const text = given.get(`${name}=`);
  const id = parseId(text);
  if (text !== undefined && id === undefined)
    throw misuse(`-o ${name}=${printable(text)} is not a numeric ID`);
  return id;
}

/** Whoever names a user or a group hands the disk to those, and not to everyone. */
function usualUmask(given: Map<string, string>): number {
  if (!given.has('allow_other')) return PRIVATE;
  if (given.has('gid=')) return READABLE_BY_GROUP;
  return given.has('uid=') ? PRIVATE : READABLE_BY_ALL;
}

function ownerFrom(given: Map<string, string>): Owner {
  const sudo = isRoot() ? process.env : {};
  const umask = given.get('umask=');
  if (umask !== undefined && !/^0*[0-7]{1,3}$/.test(umask)) {
    throw misuse(`-o umask=${printable(umask)} is not an octal mask such as 027`);
  }
  return {
    uid: idOption(given, 'uid') ?? parseId(sudo.SUDO_UID) ?? process.getuid!(),
    gid: idOption(given, 'gid') ?? parseId(sudo.SUDO_GID) ?? process.getgid!(),
    umask: umask ? parseInt(umask, 8) : usualUmask(given),
  };
}

/** A context may hold commas, as in `s0:c1,c2`. The kernel then needs it in quotes, and libfuse escaped. */
function contextOption(key: string, text: string): string {
  const context = text.replace(/^"(.*)"$/, '$1');
  if (!/^[\w.:,-]+$/.test(context)) throw misuse(`-o ${key}${printable(text)} is not an SELinux context`);
  return key + (context.includes(',') ? `"${context.replaceAll(',', '\\,')}"` : context);
}

export function parseOptions(options: string[]): Settings {
  const given = new Map<string, string>();
  for (const option of options.map((text) => text.trim()).filter(Boolean)) {
    const key = option.slice(0, option.indexOf('=') + 1) || option;
    if (
      ![OURS, FOR_KERNEL, FOR_SELINUX, WITHOUT_EFFECT].some((known) => known.has(key)) &&
      !/^x-/i.test(key)
    ) {
      const name = printable(key.replace(/=$/, ''));
      throw misuse(OURS.has(`${key}=`) ? `-o ${name} needs a value` : `unknown mount option "${name}"`);
    }
    // The later of two opposites wins, so order is kept.
    given.delete(key);
    given.set(key, option.slice(key.length));
  }
  const widening = (['allow_other', 'allow_root'] as const).find((name) => given.has(name));
  const closed = given.has('no_allow_other');
  if (widening && closed) throw misuse(`-o ${widening} and -o no_allow_other contradict each other`);

  const owner = ownerFrom(given);
  const keys = [...given.keys()];
  // Only root may always let others in; an ordinary user has to ask for it by name.
  const meantForOthers = isRoot() && (owner.uid !== 0 || (owner.umask & PRIVATE) !== PRIVATE);
  return {
    owner,
    allow: meantForOthers && !closed ? 'allow_other' : widening,
    readOnly: keys.indexOf('ro') > keys.indexOf('rw'),
    nonEmpty: given.has('nonempty'),
    directIo: given.has('direct_io'),
    source: given.get('fsname=') || undefined,
    keepHandles: given.has('noforget') || given.has('remember='),
    kernel: [
      // libfuse 3.15 and later refuse `atime`, which is the default.
      ...(keys.indexOf('noatime') > keys.indexOf('atime') ? ['noatime'] : []),
      ...keys.filter((key) => FOR_KERNEL.has(key)),
      ...keys.filter((key) => FOR_SELINUX.has(key)).map((key) => contextOption(key, given.get(key)!)),
    ],
  };
}

/** The option string for libfuse, at most `room` bytes: a source too long for that loses its start. */
export function libfuseOptions(settings: Settings, extra: string[], room: number): string {
  const fixed = [
    ...['default_permissions', 'subtype=vdmount', settings.readOnly ? 'ro' : 'rw'],
    ...(settings.allow ? [settings.allow] : []),
    ...settings.kernel,
    ...extra,
    'fsname=',
  ].join(',');
  const letters = [...(settings.source || 'vdmount')].map((letter) => letter.replace(/[\\,]/, '\\$&'));
  let left = room - fixed.length;
  const lastDropped = letters.findLastIndex((letter) => (left -= Buffer.byteLength(letter)) < 0);
  return fixed + letters.slice(lastDropped + 1).join('');
}
