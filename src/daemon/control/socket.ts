// Each serving process listens on a unix socket in a folder that only its owner can enter.
// A client sends one line of JSON and gets one back. client.ts is the other end. After the command `job` the
// connection stays open: see ../jobs/protocol.ts.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import {
  constants,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
} from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { basename, isAbsolute, join } from 'node:path';
import { VdmountError } from '../../base/error.js';
import { orElse } from '../../base/or-else.js';
import { mountAt } from '../../base/proc.js';
import type { Counters } from '../../base/report.js';
import { KiB } from '../../base/units.js';
import { canAccess } from '../../serve/fuse/mounts.js';
import type { ServerState } from '../frontend.js';
import type { HealthReport } from '../health/report.js';
import type { JobReport } from '../jobs/protocol.js';
import type { LocalShare } from '../../sources/remote/fill.js';
import type { ServedFacts } from '../served-disk.js';

/** Mounts outlive upgrades. Adding a field or a command keeps the version; changing one does not. */
export const PROTOCOL = 1;
const LONGEST_REQUEST = KiB;
/** A socket's path has 107 bytes at most, of which its name takes up to 37. */
const LONGEST_FOLDER = 70;
const UID_MAP = '/proc/self/uid_map';

export interface Report extends Partial<ServedFacts>, Partial<HealthReport>, Partial<ServerState> {
  mountpoint: string;
  pid: number;
  /** `waiting` is for an earlier process at the mountpoint; `closing` comes after the kernel has let go. */
  state: 'waiting' | 'starting' | 'serving' | 'stopping' | 'closing';
  since: string;
  log?: string;
  /** The mount's `major:minor`, which tells it from others at the same path. */
  device?: string;
  /** The same for two mounts that were asked for alike. */
  digest?: string;
  counters?: Counters;
  /** How much of the image's remote files is in the cache. */
  local?: LocalShare;
  /** Absent until the mount is served. */
  jobs?: JobReport[];
}

/** How a mount ended. */
export interface Outcome {
  failure?: string;
}

export interface Answers {
  status: Report;
  /** Answered only when the mount has ended. */
  closed: Outcome;
  /** Does what SIGTERM does. */
  stop: object;
  /** Stops an NBD server if it has no clients. */
  release: Partial<ServerState>;
  /** The same, but one with clients takes no new ones, and stops after the last. */
  retire: Partial<ServerState>;
}

export type Command = keyof Answers;

/** What a request may say beside its command. */
export interface Wishes {
  /** For `status`: look at the files and servers first. */
  check?: boolean;
}

type Handlers = { [C in Command]: (wishes: Wishes) => Answers[C] | Promise<Answers[C]> } & {
  /** Takes the connection over, and answers on it. `disk` is a place among those of a set. */
  job(socket: Socket, disk?: number): void;
};

/** The user's number outside a user namespace. Within theirs, all rootless users are root. */
function outerId(uid: number): number {
  const map = existsSync(UID_MAP) ? readFileSync(UID_MAP, 'utf8') : '';
  for (const line of map.trim().split('\n')) {
    const [inner = 0, outer = 0, count = 0] = line.trim().split(/\s+/).map(Number);
    if (uid >= inner && uid < inner + count) return outer + uid - inner;
  }
  return uid;
}

/**
 * The first ones depend on the user alone, so that root, a unit and a shell all look in the same places. The
 * environment's are for a container in which none of those can be written.
 */
function foldersOf(uid: number): string[] {
  const { XDG_RUNTIME_DIR = '', TMPDIR = '' } = process.env;
  const name = `vdmount-${outerId(uid)}`;
  const shared = ['/tmp', '/dev/shm', XDG_RUNTIME_DIR, TMPDIR, '/var/tmp'].filter((parent) =>
    isAbsolute(parent),
  );
  const own = uid === 0 ? '/run/vdmount' : `/run/user/${uid}/vdmount`;
  const folders = new Set([own, ...shared.map((parent) => join(parent, name))]);
  return [...folders].filter((folder) => Buffer.byteLength(folder) <= LONGEST_FOLDER);
}

function isPrivate(folder: string, uid: number): boolean {
  try {
    const stats = lstatSync(folder);
    return stats.isDirectory() && stats.uid === uid && (stats.mode & 0o077) === 0;
  } catch {
    return false;
  }
}

export function digestOf(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 24);
}

export function ownFolder(): string {
  const uid = process.geteuid!();
  for (const folder of foldersOf(uid)) {
    try {
      mkdirSync(folder, { mode: 0o700 });
    } catch {
      // It may be there already.
    }
    if (isPrivate(folder, uid) && canAccess(folder, constants.W_OK)) return folder;
  }
  throw new VdmountError(
    'EACCES',
    `cannot make a private folder for the control socket: ${foldersOf(uid).join(' or ')}; set TMPDIR to a short path that you can write`,
  );
}

/** The sockets of the processes that serve, or served, a mountpoint (or any) for these users. */
export function socketsFor(mountpoint: string | undefined, uids: number[]): string[] {
  const pattern = new RegExp(`^${mountpoint === undefined ? '[0-9a-f]+' : digestOf(mountpoint)}-\\d+$`);
  return [...new Set(uids)]
    .filter((uid) => [0, uid].includes(process.geteuid!()))
    .flatMap((uid) => foldersOf(uid).filter((folder) => isPrivate(folder, uid)))
    .flatMap((folder) =>
      readdirSync(folder)
        .filter((name) => pattern.test(name))
        .map((name) => join(folder, name)),
    );
}

/** Whose processes may serve a place: this user's, and at a socket its owner's. A mount is not looked at, as it may hang. */
export function usersAt(place?: string): number[] {
  const stats = place && isAbsolute(place) && !mountAt(place) ? orElse(() => lstatSync(place)) : undefined;
  return [process.geteuid!(), ...(stats?.isSocket() ? [stats.uid] : [])];
}

export function isSocketFor(socket: string, mountpoint: string): boolean {
  return basename(socket).startsWith(`${digestOf(mountpoint)}-`);
}

export function answerLine(answer: unknown): string {
  return `${JSON.stringify({ version: PROTOCOL, answer })}\n`;
}

async function answer(socket: Socket, line: string, handlers: Handlers): Promise<void> {
  const { version, command, disk, check } = JSON.parse(line) as Wishes & {
    version: number;
    command: Command | 'job';
    disk?: number;
  };
  if (version !== PROTOCOL || !Object.hasOwn(handlers, command)) socket.end(answerLine(undefined));
  else if (command === 'job') handlers.job(socket, disk);
  else socket.end(answerLine(await handlers[command]({ check })));
}

function serveConnection(socket: Socket, handlers: Handlers): void {
  let text = '';
  socket.on('error', () => {}).unref();
  socket.setEncoding('utf8').on('data', (part: string) => {
    if (text.includes('\n')) return;
    text += part;
    if (text.length > LONGEST_REQUEST) socket.destroy();
    else if (text.includes('\n')) answer(socket, text, handlers).catch(() => socket.destroy());
  });
}

export async function listen(
  mountpoint: string,
  handlers: Handlers,
): Promise<{ path: string; close(): void }> {
  const path = join(ownFolder(), `${digestOf(mountpoint)}-${process.pid}`);
  const server = createServer((socket) => serveConnection(socket, handlers));
  // Clients remove a socket that refuses them, so it gets its name only once it listens.
  const draft = `${path}.new`;
  rmSync(draft, { force: true });
  await once(server.listen(draft), 'listening');
  // Running out of descriptors for a client is no reason to end.
  server.on('error', () => {});
  renameSync(draft, path);
  return {
    path,
    close() {
      rmSync(path, { force: true });
      server.close();
    },
  };
}
