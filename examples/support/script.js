// Runs commands for a person to watch, and undoes what was set up however the script ends.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const VDMOUNT = fileURLToPath(new URL('../../dist/bundle/vdmount.cjs', import.meta.url));
const interruption = new AbortController();
const undoing = [];

// An ordinary user's PATH lacks nginx and mkfs, and no proxy can reach our loopback servers.
process.env.PATH += ':/usr/sbin:/sbin';
process.env.no_proxy = ['127.0.0.1', process.env.no_proxy ?? process.env.NO_PROXY].filter(Boolean).join();

/** Aborts on Ctrl-C and the like. */
export const interrupted = interruption.signal;

/** Has `undo` run when the script ends, before whatever was deferred earlier. */
export const defer = (undo) => void undoing.push(undo);

export async function script(main) {
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => interruption.abort(name));
  process.stdout.on('error', () => interruption.abort('SIGPIPE'));
  const fail = (error) => {
    console.error(`error: ${error.message}`);
    process.exitCode = 1;
  };
  try {
    await main();
  } catch (error) {
    if (interrupted.aborted) process.exitCode = 128 + constants.signals[interrupted.reason];
    else fail(error);
  }
  while (undoing.length > 0) await Promise.resolve().then(undoing.pop()).catch(fail);
}

export async function untilInterrupted() {
  const keepAlive = setInterval(() => {}, 2 ** 30);
  if (!interrupted.aborted) await once(interrupted, 'abort');
  clearInterval(keepAlive);
}

/** A command as it would be typed into a shell. */
export const typed = (command) =>
  command
    .map(String)
    .map((word) => (/^[\w=,:./+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`))
    .join(' ');

/**
 * Starts a command out of Ctrl-C's reach, so that things stop in order: guest, mount, server.
 * `ended` gives its exit code and what it printed; with `echo`, that is shown too.
 */
export function start(command, { echo = false } = {}) {
  const [program, ...args] =
    command[0] === 'vdmount' ? [process.execPath, VDMOUNT, ...command.slice(1)] : command;
  const child = spawn(program, args.map(String), { detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding('utf8').on('data', (text) => {
      output += text;
      if (echo) process.stdout.write(text);
    });
  }
  const ended = once(child, 'close').then(
    ([code]) => ({ code, output }),
    (error) => ({ code: 127, output: error.code === 'ENOENT' ? 'it is not installed' : error.message }),
  );
  return { child, ended };
}

async function finish(command, { echo }) {
  const { child, ended } = start(command, { echo });
  // Only now is it in a session of its own, where Ctrl-C cannot kill it.
  if (echo) console.log(`$ ${typed(command)}`);
  const stop = () => child.kill();
  // Ctrl-C waits for vdmount, so that we know afterwards what is mounted.
  if (command[0] !== 'vdmount') interrupted.addEventListener('abort', stop);
  const { code, output } = await ended;
  interrupted.removeEventListener('abort', stop);
  if (code !== 0) throw new Error(`${command[0]} failed${echo && child.pid ? '' : `: ${output.trim()}`}`);
  return output;
}

/** Shows and runs a command that must succeed. */
export async function run(command, { echo = true } = {}) {
  interrupted.throwIfAborted();
  const output = await finish(command, { echo });
  interrupted.throwIfAborted();
  return output;
}

function mountpoints() {
  const unescape = (path) => path.replace(/\\(\d{3})/g, (_, code) => String.fromCharCode(parseInt(code, 8)));
  return Array.from(readFileSync('/proc/mounts', 'utf8').matchAll(/^\S+ (\S+)/gm), ([, path]) =>
    unescape(path),
  );
}

/** Runs `vdmount ARGS FOLDER`. The mount ends with the script at the latest. */
export async function mount(args, folder) {
  const path = realpathSync(folder);
  if (mountpoints().includes(path)) throw new Error(`${path} is mounted already; is the machine running?`);
  interrupted.throwIfAborted();
  await finish(['vdmount', ...args, folder], { echo: true });
  defer(() => mountpoints().includes(path) && finish(['vdmount', 'unmount', folder], { echo: true }));
}

/** A folder that goes when the script ends. */
export function temporaryFolder() {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'vdmount-')));
  defer(() => {
    if (mountpoints().some((path) => path.startsWith(`${folder}/`)))
      throw new Error(`${folder} is still in use`);
    rmSync(folder, { recursive: true });
  });
  return folder;
}
