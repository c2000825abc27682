// Puts the units, helpers, manual page and completions in place, and takes them away again.
import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Command } from 'commander';
import { SERVING_FLAG } from '../../daemon/process/node-flags.js';
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { userFolder } from '../../base/folders.js';
import { printable } from '../../base/text.js';
import { createLog } from '../../daemon/logging/log.js';
import { completions } from './completions.js';
import { manualPage } from './manual.js';
import { helperScript, serviceUnit, SOCKET_UNIT } from './units.js';

export interface Destination {
  /** For this user alone, with no mount helper. */
  user?: boolean;
  prefix?: string;
  /** Goes before every path, for staging a package. */
  root?: string;
}

/** A file without this is somebody else's, and is neither replaced nor removed. */
const MARK = 'Written by "vdmount system install", which will replace any change.';
/** mount(8) looks nowhere else. */
export const HELPER_FOLDER = '/sbin';

type Scope = 'system' | 'user';
type Kind =
  | `${Scope}${'Mount' | 'Server'}Unit`
  | 'socketUnit'
  | `${'mount' | 'umount'}Helper`
  | 'manual'
  | 'bash'
  | 'zsh'
  | 'fish';

/** The Debian package's launcher, if this is the package. */
function packageLauncher(): string | undefined {
  const path = fileURLToPath(new URL('../../../bin/vdmount', import.meta.url));
  return existsSync(path) ? path : undefined;
}

/** The command line that runs this vdmount. */
function ownCommand(): string[] {
  const launcher = packageLauncher();
  return launcher
    ? [launcher]
    : [process.execPath, SERVING_FLAG, fileURLToPath(new URL('../../bundle/vdmount.cjs', import.meta.url))];
}

/** Whether the files are the Debian package's business. */
function isPackaged({ user, prefix, root }: Destination): boolean {
  return !user && prefix === undefined && root === undefined && packageLauncher() !== undefined;
}

const modeOf = (kind: Kind): number => (kind.endsWith('Helper') ? 0o755 : 0o644);

function contents(launcher: string[], program: Command): Record<Kind, string> {
  return {
    systemMountUnit: serviceUnit(launcher, 'system', 'mount'),
    userMountUnit: serviceUnit(launcher, 'user', 'mount'),
    systemServerUnit: serviceUnit(launcher, 'system', 'serve'),
    userServerUnit: serviceUnit(launcher, 'user', 'serve'),
    socketUnit: SOCKET_UNIT,
    mountHelper: helperScript(launcher, 'mount-helper'),
    umountHelper: helperScript(launcher, 'umount-helper'),
    manual: manualPage(program),
    ...completions(program),
  };
}

function unitsIn(folder: string, scope: Scope): [string, Kind][] {
  return [
    [join(folder, 'systemd', scope, 'vdmount@.service'), `${scope}MountUnit`],
    [join(folder, 'systemd', scope, 'vdmount-nbd@.service'), `${scope}ServerUnit`],
    [join(folder, 'systemd', scope, 'vdmount-nbd@.socket'), 'socketUnit'],
  ];
}

function places({ user, prefix, root = '/' }: Destination): {
  files: [string, Kind][];
  configuration: string;
} {
  const base = resolve(prefix ?? '/usr/local');
  const share = user && prefix === undefined ? userFolder('DATA') : join(base, 'share');
  const forSystem: [string, Kind][] = [
    ...unitsIn(join(base, 'lib'), 'system'),
    ...unitsIn(join(base, 'lib'), 'user'),
    // The kernel lists the type as fuse.vdmount, so that is a name for it too.
    ...['vdmount', 'fuse.vdmount'].flatMap((type): [string, Kind][] => [
      [join(HELPER_FOLDER, `mount.${type}`), 'mountHelper'],
      [join(HELPER_FOLDER, `umount.${type}`), 'umountHelper'],
    ]),
  ];
  const files: [string, Kind][] = [
    ...(user ? unitsIn(share, 'user') : forSystem),
    [join(share, 'man/man1/vdmount.1'), 'manual'],
    [join(share, 'bash-completion/completions/vdmount'), 'bash'],
    [join(share, 'zsh/site-functions/_vdmount'), 'zsh'],
    [join(share, 'fish/vendor_completions.d/vdmount.fish'), 'fish'],
  ];
  return {
    files: files.map(([path, kind]) => [join(resolve(root), path), kind]),
    configuration: join(resolve(root), user ? userFolder('CONFIG') : '/etc', 'vdmount'),
  };
}

/** `#!` and `#compdef` have to stay on the first line. */
function marked(text: string, kind: Kind): string {
  return text.replace(/^(#[!c].*\n)?/, (first) => `${first}${kind === 'manual' ? '.\\"' : '#'} ${MARK}\n`);
}

function authorOf(path: string): 'nobody' | 'ours' | 'other' {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats) return 'nobody';
  return stats.isFile() && readFileSync(path, 'utf8').includes(MARK) ? 'ours' : 'other';
}

function at(path: string, work: () => void): void {
  try {
    work();
  } catch (cause) {
    const { code, reason } = explain(cause);
    const advice = hasCode(cause, 'EACCES') ? ' (use sudo, or pass --user)' : '';
    throw new VdmountError(code, reason + advice, { image: printable(path), cause });
  }
}

/** Returns the files written. The manual page and the completions describe `program`. */
export function install(destination: Destination, program: Command): string[] {
  if (isPackaged(destination)) {
    createLog().warn({}, 'the Debian package has already installed these files, below /usr');
    return [];
  }
  const { files, configuration } = places(destination);
  const texts = contents(ownCommand(), program);
  for (const [path] of files) {
    at(path, () => {
      if (authorOf(path) === 'other')
        throw new VdmountError('EEXIST', 'vdmount did not write this file, so it stays');
    });
  }
  // Everyone has to be able to read these, whatever the admin's own umask.
  process.umask(0o022);
  for (const [path, kind] of files) {
    at(path, () => {
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(`${path}.new`, marked(texts[kind], kind), { mode: modeOf(kind) });
      renameSync(`${path}.new`, path);
    });
  }
  at(configuration, () => mkdirSync(configuration, { recursive: true }));
  return files.map(([path]) => path);
}

/** The same files for the Debian package, in Debian's places. They have no mark, so `uninstall` leaves them. */
export function packagedFiles(
  command: string,
  program: Command,
): { path: string; text: string; mode: number }[] {
  const texts = contents([command], program);
  return places({ prefix: '/usr' }).files.map(([path, kind]) => ({
    path: path.replace(/^\/sbin/, '/usr/sbin').replace('site-functions', 'vendor-completions'),
    text: texts[kind],
    mode: modeOf(kind),
  }));
}

/** Returns the files removed. Configuration files stay. */
export function uninstall(destination: Destination): string[] {
  const { files, configuration } = places(destination);
  const ours = files.map(([path]) => path).filter((path) => authorOf(path) === 'ours');
  for (const path of ours) at(path, () => rmSync(path));
  if (!isPackaged(destination) && existsSync(configuration) && readdirSync(configuration).length === 0)
    at(configuration, () => rmdirSync(configuration));
  return ours;
}
