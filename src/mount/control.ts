// Each serving process listens on a unix socket in a folder that only its owner can enter.
// A client sends one line, a command, and gets one line of JSON back.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, lstatSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { hasCode, VdmountError } from '../disk/error.js';

/** `closed` is answered only when the mount has ended. */
export type Command = 'closed';

/** They depend on the user alone, so that root, a unit and a shell all look in the same places. */
function foldersOf(uid: number): string[] {
  return [uid === 0 ? '/run/vdmount' : `/run/user/${uid}/vdmount`, `/tmp/vdmount-${uid}`];
}

function isPrivate(folder: string, uid: number): boolean {
  const stats = existsSync(folder) ? lstatSync(folder) : undefined;
  return stats !== undefined && stats.isDirectory() && stats.uid === uid && (stats.mode & 0o077) === 0;
}

function prefixOf(mountpoint: string): string {
  return `${createHash('sha256').update(mountpoint).digest('hex').slice(0, 24)}-`;
}

function ownFolder(): string {
  const uid = process.geteuid!();
  for (const folder of foldersOf(uid)) {
    try {
      mkdirSync(folder, { mode: 0o700 });
    } catch {
      // It may be there already.
    }
    if (isPrivate(folder, uid)) return folder;
  }
  throw new VdmountError(
    'EACCES',
    `cannot make a private folder for the control socket: ${foldersOf(uid).join(' or ')}`,
  );
}

/** Returns a function that stops listening. */
export async function listen(
  mountpoint: string,
  answers: Record<Command, () => Promise<unknown>>,
): Promise<() => void> {
  const path = join(ownFolder(), `${prefixOf(mountpoint)}${process.pid}`);
  const server = createServer((socket) => {
    socket.on('error', () => {}).unref();
    socket.once('data', (line) => {
      const command = line.toString().trim();
      if (!Object.hasOwn(answers, command)) socket.destroy();
      else void answers[command as Command]().then((answer) => socket.end(`${JSON.stringify(answer)}\n`));
    });
  });
  rmSync(path, { force: true });
  await once(server.listen(path), 'listening');
  return () => void server.close();
}

/** The sockets of the processes that serve, or served, a mountpoint for any of these users. */
export function socketsFor(mountpoint: string, uids: number[]): string[] {
  const prefix = prefixOf(mountpoint);
  return [...new Set(uids)]
    .flatMap((uid) =>
      foldersOf(uid).filter((folder) => isPrivate(folder, uid) && [0, uid].includes(process.geteuid!())),
    )
    .flatMap((folder) =>
      readdirSync(folder)
        .filter((name) => name.startsWith(prefix))
        .map((name) => join(folder, name)),
    );
}

/**
 * Resolves once the command is sent, or with nothing if the process is gone. `answer` resolves when the
 * process hangs up: with nothing if it died first.
 */
export async function ask<T>(
  path: string,
  command: Command,
): Promise<{ answer: Promise<T | undefined>; cancel(): void } | undefined> {
  const socket = connect(path).setEncoding('utf8');
  try {
    await once(socket, 'connect');
  } catch (error) {
    if (hasCode(error, 'ECONNREFUSED')) rmSync(path, { force: true });
    return undefined;
  }
  let text = '';
  socket.on('data', (part: string) => (text += part)).on('error', () => {});
  const answer = new Promise<T | undefined>((resolve) => {
    socket.on('close', () => resolve(text.endsWith('\n') ? (JSON.parse(text) as T) : undefined));
  });
  await new Promise((resolve) => socket.write(`${command}\n`, resolve));
  return { answer, cancel: () => void socket.destroy() };
}
