import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { noise } from '../support/data.js';
import { run, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';

export const TRANSPORTS = ['native-shim', 'fuse-native'];
export const SIZE = 4 * 2 ** 20;
export const DIST = fileURLToPath(new URL('../../dist', import.meta.url));
export const SERVER = fileURLToPath(new URL('server.js', import.meta.url));

/**
 * Mounts `files` (see server.js; each has `bytes`) in another process. By default that is one writable
 * file named "disk". `command` starts Node with the server's script. Fails as the mount does.
 */
export async function serve(
  transport,
  { files, command = [process.execPath, SERVER], env = {}, at = scratch(), ...options } = {},
) {
  files ??= [{ name: 'disk', bytes: noise(SIZE), writable: true }];
  const mountpoint = options.mountpoint ?? at('mnt');
  if (!options.mountpoint) mkdirSync(mountpoint, { recursive: true });
  const stored = files.map(({ bytes, ...file }) => {
    if (!bytes) return file;
    writeFileSync(at(file.name), bytes);
    return { ...file, path: at(file.name) };
  });
  const settings = {
    dist: DIST,
    files: stored,
    mountpoint,
    transport,
    source: 'test',
    readOnly: false,
    mountOptions: [],
    ...options,
  };
  const child = spawn(command[0], [...command.slice(1), JSON.stringify(settings)], {
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    env: {
      ...process.env,
      SUDO_UID: '',
      SUDO_GID: '',
      ...env,
    },
  });
  let stderr = '';
  child.stderr.on('data', (text) => (stderr += text));
  const exited = Promise.all([once(child, 'exit'), once(child.stderr, 'close')]).then(([[code]]) => code);
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await exited;
    expect(stderr, 'what the server printed').toBe('');
  });

  const answers = new Map();
  child.on('message', (answer) => answers.get(answer.id)(answer));
  const answerTo = async (id) => {
    const died = exited.then((code) => ({ error: { message: `the server exited ${code}: ${stderr}` } }));
    const { result, error } = await Promise.race([new Promise((resolve) => answers.set(id, resolve)), died]);
    if (error) throw Object.assign(new Error(), error);
    return result;
  };
  const ask = (order, argument) => {
    child.send({ id: answers.size, order, argument });
    return answerTo(answers.size);
  };
  expect(await answerTo(0)).toBe(transport);

  return {
    at,
    mountpoint,
    pid: child.pid,
    path: (name = 'disk') => `${mountpoint}/${name}`,
    state: () => ask('state'),
    fault: (faults = {}) => ask('fault', faults),
    unmount: (how = 'normal') => ask('unmount', how),
    when: (check) => until(async () => check(await ask('state')), String(check)),
    /** The server must end by itself once nothing is mounted. */
    async finished() {
      await this.when((state) => state.drained);
      child.disconnect();
      expect(await exited, stderr).toBe(0);
    },
  };
}

/** Starts a program that the test will end or outwait. */
export function start(program, args) {
  const child = spawn(program, args.map(String), { stdio: 'pipe' });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  onTestFinished(() => void child.kill('SIGKILL'));
  const done = once(child, 'close').then(([code, signal]) => ({ code, signal, output }));
  return { child, done, output: () => output };
}

/** Runs xfs_io, which makes one system call for each command on any file system. */
export const xfsIo = (flags, path, ...commands) =>
  run('xfs_io', [...flags, ...commands.flatMap((command) => ['-c', command]), path]);

/** An xfs_io that keeps the file open. The function runs commands, and returns what they printed. */
export function keepOpen(path, flags = []) {
  const { child, output } = start('stdbuf', ['-oL', 'xfs_io', ...flags, path]);
  return async (...commands) => {
    const from = output().length;
    child.stdin.write([...commands, 'end-of-turn', ''].join('\n'));
    await until(() => output().includes('"end-of-turn" not found', from), commands.join('; '));
    return output().slice(from);
  };
}

export function codeOf(action) {
  try {
    action();
  } catch (error) {
    return error.code;
  }
}

/** Concurrent AIO of mixed sizes, read back and checked by fio. */
export const fioArgs = (path, ...more) => [
  ...[
    '--name=check',
    `--filename=${path}`,
    '--ioengine=libaio',
    '--direct=1',
    '--iodepth=32',
    '--rw=randwrite',
  ],
  ...[
    '--fallocate=none',
    '--allow_file_create=0',
    '--verify=crc32c',
    '--verify_fatal=1',
    '--verify_state_save=0',
    '--thread',
    ...more,
  ],
];
