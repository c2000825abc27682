// Finds and questions the processes that serve mounts. socket.ts is the other end.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode, unsupported, VdmountError } from '../../base/error.js';
import { MOUNT_TYPE, type MountEntry } from '../../base/proc.js';
import { settlesWithin } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { MiB } from '../../base/units.js';
import { findProgram, isRoot } from '../../serve/fuse/mounts.js';
import { outlineAddress, peerUser } from './outline.js';
import {
  PROTOCOL,
  socketsFor,
  usersAt,
  type Answers,
  type Command,
  type Report,
  type Wishes,
} from './socket.js';

const LONGEST_ANSWER = 4 * MiB;
/** A process that is silent for this long is stopped or stuck. */
const SILENCE_MS = 6000;
/** How long a process may take to notice that its mount has gone. */
export const NOTICE_MS = 400;
export const POLL_MS = 20;

export interface Server {
  socket: string;
  pid: number;
  /** Absent if the process does not answer. */
  report?: Report;
}

interface Question<T> {
  /** Resolves when the process hangs up: with nothing if it died first. */
  answer: Promise<T | undefined>;
  cancel(): void;
}

function pidOf(socket: string): number {
  return Number(socket.slice(socket.lastIndexOf('-') + 1));
}

function parseReply<T>(text: string, who: string): T | undefined {
  if (!text.endsWith('\n')) return undefined;
  const { version, answer } = JSON.parse(text) as { version: number; answer?: T };
  if (version === PROTOCOL && answer) return answer;
  throw unsupported(`${who} is another version of vdmount; SIGTERM ends its mount cleanly`);
}

function answerOn<T>(socket: Socket, who: string): Question<T> {
  let text = '';
  socket
    .setEncoding('utf8')
    .on('error', () => {})
    .on('data', (part: string) => (text += part).length > LONGEST_ANSWER && socket.destroy());
  const answer = new Promise((resolve) => socket.on('close', resolve)).then(() => parseReply<T>(text, who));
  answer.catch(() => {});
  return { answer, cancel: () => void socket.destroy() };
}

/** Nothing if the process hangs up without a word, and no report if it stays silent. */
async function reportFrom(question: Question<Report>): Promise<Pick<Server, 'report'> | undefined> {
  const inTime = await settlesWithin(SILENCE_MS, question.answer);
  question.cancel();
  if (!inTime) return {};
  const report = await question.answer;
  return report && { report };
}

/** Resolves once the command is sent, or with nothing if the process is gone. */
export async function ask<C extends Command>(
  path: string,
  command: C,
  wishes: Wishes = {},
): Promise<Question<Answers[C]> | undefined> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
  } catch (error) {
    if (hasCode(error, 'ECONNREFUSED')) rmSync(path, { force: true });
    return undefined;
  }
  const question = answerOn<Answers[C]>(socket, `process ${pidOf(path)}`);
  await new Promise((resolve) =>
    socket.write(`${JSON.stringify({ version: PROTOCOL, command, ...wishes })}\n`, resolve),
  );
  return question;
}

/** Nothing, if the process is gone. */
export async function serverAt(socket: string, wishes?: Wishes): Promise<Server | undefined> {
  const question = await ask(socket, 'status', wishes);
  const heard = question && (await reportFrom(question));
  return heard && { socket, pid: pidOf(socket), ...heard };
}

/** What another user's mount tells us. Nothing, unless its files are handed to us. */
export async function outlineOf(mount: MountEntry): Promise<Pick<Server, 'report'> | undefined> {
  const socket = connect(outlineAddress(mount.mountpoint, mount.device));
  const isMakers = await once(socket, 'connect').then(
    () => peerUser(socket) === makerOf(mount).uid,
    () => false,
  );
  return isMakers ? reportFrom(answerOn(socket, "the mount's process")) : void socket.destroy();
}

/** Who made a FUSE mount. */
export function makerOf({ options }: MountEntry): { uid: number; gid: number } {
  const [, uid, gid] = /\buser_id=(\d+),group_id=(\d+)/.exec(options) ?? [];
  return { uid: Number(uid ?? process.geteuid!()), gid: Number(gid ?? process.getegid!()) };
}

/** This user's processes for a mountpoint (or any), and for root also those of whoever made `mounts`. */
export async function findServers(
  mountpoint: string | undefined,
  mounts: MountEntry[],
  { except, ...wishes }: Wishes & { except?: string } = {},
): Promise<Server[]> {
  const makers = mounts.filter(({ type }) => type === MOUNT_TYPE).map((mount) => makerOf(mount).uid);
  const sockets = socketsFor(mountpoint, [...usersAt(mountpoint), ...makers]).filter(
    (path) => path !== except,
  );
  const servers = await Promise.all(sockets.map((socket) => serverAt(socket, wishes)));
  return servers.filter((server) => server !== undefined);
}

/** The kernel reuses a device number once it has let go of a mount, so the newest claim is the right one. */
export function serverOf({ device }: MountEntry, servers: Server[]): Server | undefined {
  return servers
    .filter(({ report }) => report?.device === device && report.state !== 'closing')
    .sort((a, b) => b.report!.since.localeCompare(a.report!.since))[0];
}

/**
 * Of a process whose mount is not to be seen: whether it serves on, as after a lazy unmount or in another
 * mount namespace, rather than being about to end.
 */
export async function isStillServing({ socket }: Server): Promise<boolean> {
  for (const deadline = performance.now() + NOTICE_MS; ; await sleep(POLL_MS)) {
    const late = performance.now() > deadline;
    if ((await serverAt(socket))?.report?.state !== 'serving') return false;
    if (late) return true;
  }
}

/** Whether the kernel has lost the mount's process. A child asks, as the mount may hang, and as its maker. */
export function isDead(mount: MountEntry): Promise<boolean> {
  const options = { cwd: '/', env: { LC_ALL: 'C' } };
  return new Promise((resolve) => {
    // A request that a stuck process has taken cannot even be killed, so the child is not waited for.
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      for (const stream of child.stdio) stream?.destroy();
      child.unref();
      resolve(false);
    }, SILENCE_MS);
    const child = execFile(
      findProgram('stat') ?? 'stat',
      ['-f', '--', mount.mountpoint],
      { ...options, ...(isRoot() && makerOf(mount).uid !== 0 && makerOf(mount)) },
      (_error, _stdout, stderr) => {
        clearTimeout(timer);
        resolve(/not connected|connection abort/.test(stderr));
      },
    );
  });
}

/** The control socket of a mount's process, or an error that says why there is none to ask. */
export async function socketOf(mount: MountEntry): Promise<string> {
  const place = { image: printable(mount.mountpoint) };
  if (!isRoot() && makerOf(mount).uid !== process.geteuid!())
    throw new VdmountError(
      'EACCES',
      'this mount belongs to another user; only its owner and root may ask it',
      place,
    );
  const server = serverOf(mount, await findServers(mount.mountpoint, [mount]));
  if (!server) {
    const reason = (await isDead(mount))
      ? 'its process has died; run "vdmount unmount" on it, and then name its image'
      : 'its process does not answer';
    throw new VdmountError('EIO', reason, place);
  }
  return server.socket;
}
