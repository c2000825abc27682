import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { mountStatus } from '../../src/daemon/control/status.js';
import { noise } from '../support/data.js';
import { attempt, CLI, until } from '../support/run.js';
import { mountsUnder, scratch } from '../support/scratch.js';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const BYTES = noise(2 ** 20);
/** Everything that a shell, a unit file, an option list or the kernel's mount table might trip over. */
export const AWKWARD = `a b,"c" 'd' $HOME %i \\ é`;

/** A folder with disk.raw and an empty mnt. */
export function setUp() {
  const at = scratch();
  writeFileSync(at('disk.raw'), BYTES);
  mkdirSync(at('mnt'));
  return at;
}

/** Starts a program that ends with the test at the latest. */
export function start(program, args, { env = {}, ...options } = {}) {
  const child = spawn(program, args.map(String), { env: { ...process.env, ...env }, ...options });
  const seen = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name]?.on('data', (text) => (seen[name] += text));
  onTestFinished(() => void child.kill('SIGKILL'));
  const done = once(child, 'close').then(([code, signal]) => ({ code, signal, ...seen }));
  return { child, seen, done };
}

export async function foreground(args, mountpoint, { node = [], ...options } = {}) {
  const started = start(process.execPath, [...node, CLI, '-f', ...args], options);
  await until(
    async () => mountsUnder(mountpoint).length > 0 && (await status(mountpoint)).state === 'serving',
    'the mount',
  );
  return started;
}

/** What `vdmount status --json` prints, without starting a process for it. */
export async function status(mountpoint) {
  const [found] = await mountStatus(mountpoint);
  if (!found) throw new Error(`nothing is mounted on ${mountpoint}`);
  return found;
}

export function isRunning(pid) {
  try {
    return (
      !/^State:\s+Z/m.test(readFileSync(`/proc/${pid}/status`, 'utf8')) ||
      readdirSync(`/proc/${pid}/task`).length > 1
    );
  } catch {
    return false;
  }
}

const LISTENER = `
import json, socket, sys
listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
listener.bind(sys.argv[1].replace('@', '\\0', 1))
print(flush=True)
while True: print(json.dumps(listener.recv(65536).decode()), flush=True)`;

/** Listens on a unix datagram socket. Returns a function that lists what has arrived. */
export async function datagrams(address) {
  const { seen } = start('python3', ['-c', LISTENER, address]);
  await until(() => seen.stdout, 'the datagram socket');
  return () =>
    seen.stdout
      .split('\n')
      .slice(1, -1)
      .map((line) => JSON.parse(line));
}

export const USER = 65534;

/**
 * A mount namespace with its own /run, /etc, /usr/sbin, /usr/local and /dev, whose FUSE device is open to
 * all. The checkout and Node may lie in a private home, so they are bound in. The functions run shell there,
 * in the test's folder, with vdmount on the PATH.
 */
export async function machine(at) {
  const script = `
    # Copies of other tests' mounts would keep those from ending.
    umount --all --lazy --no-mtab --no-canonicalize --internal-only --types fuse.vdmount,fuse 2>/dev/null
    set -e
    mkdir own; mount -t tmpfs -o mode=755 own own; cd own
    for folder in /etc /usr/sbin /usr/local; do
      mkdir -p upper$folder work$folder
      mount -t overlay -o lowerdir=$folder,upperdir=upper$folder,workdir=work$folder own $folder
    done
    [ -L /sbin ] || mount --bind /usr/sbin /sbin
    mkdir dev bin node project
    mknod -m 666 dev/fuse c 10 229; mknod -m 666 dev/null c 1 3; mknod -m 666 dev/full c 1 7; mknod -m 666 dev/urandom c 1 9
    mount --bind "$NODE_FOLDER" node; ln -s ../node/bin/node bin/node
    mkdir project/dist project/node_modules; cp "$PROJECT/package.json" project
    for folder in dist node_modules; do mount --bind "$PROJECT/$folder" project/$folder; done
    ln -s ../project/dist/bundle/vdmount.cjs bin/vdmount
    mount --bind dev /dev
    mount -t tmpfs -o mode=755 own /run
    install -d -m 700 -o ${USER} /run/user/${USER}; mkdir /run/mount
    echo ready; read -r _
    umount --all --lazy --no-mtab --no-canonicalize --internal-only --types fuse.vdmount`;
  const env = { NODE_FOLDER: join(process.execPath, '../..'), PROJECT };
  const child = spawn('unshare', ['--mount', 'sh', '-c', script], {
    cwd: at(),
    env: { ...process.env, ...env },
  });
  const ended = once(child, 'close');
  onTestFinished(async () => void (child.stdin.end('\n'), await ended));
  const [first] = await Promise.race([once(child.stdout, 'data'), once(child.stderr, 'data')]);
  if (String(first) !== 'ready\n') throw new Error(String(first));

  const as =
    (...prefix) =>
    (line, more = {}) =>
      attempt('nsenter', ['-t', child.pid, '-m', ...prefix, 'sh', '-ec', `cd "$AT"; ${line}`], {
        env: { AT: at(), PATH: `${at('own/bin')}:${process.env.PATH}`, SUDO_UID: '', SUDO_GID: '', ...more },
      });
  return {
    root: as(),
    user: as('setpriv', `--reuid=${USER}`, `--regid=${USER}`, '--clear-groups'),
    /** A path of that namespace, as seen from here. */
    path: (path) => `/proc/${child.pid}/root${path}`,
  };
}

/** What a step that went well returns. */
export const printed = (stdout) => ({ code: 0, stdout, stderr: '' });
