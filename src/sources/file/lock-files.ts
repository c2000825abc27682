// Locks for file systems whose own do not reach everyone. Each holder makes a file of its own in a folder beside
// the image, and then looks for the others'. So of two that start together, at least one sees the other, and
// clearing away a dead holder's file can never remove a live one's. All is in the file's name, which appears at once.
import { createHash, randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { orElse } from '../../base/or-else.js';
import { kernelText } from '../../base/proc.js';
import { printable, pasteable } from '../../base/text.js';

/** Who sees the kernel's lock on the image. */
export type Reach = 'everyone' | 'machine' | 'nobody';
export type Release = () => void;

export interface LockRequest {
  writable: boolean;
  reach: Reach;
  /** Make a file, and not only look for others. */
  announces: boolean;
  /** For a file that has replaced one which this process may still hold under the name. */
  takesOver?: boolean;
}

/** In the order of a lock file's name. `space` is the namespace of `pid`, and `started` tells its users apart. */
const FIELDS = [
  'version',
  'role',
  'reach',
  'machine',
  'boot',
  'space',
  'pid',
  'started',
  'nonce',
  'host',
] as const;
type Holder = Record<(typeof FIELDS)[number], string>;

const VERSION = 'v1';
const SEPARATOR = '+';
/** In /proc/PID/stat, counted from the state, which follows the command's name. */
const STAT = { state: 0, started: 19 };
const ATTEMPTS = 10;

const held = new Set<Release>();
process.on('exit', () => held.forEach((release) => release()));

const digest = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, 16);
const statOf = (pid: string): string[] => kernelText(`/proc/${pid}/stat`).split(') ').at(-1)!.split(' ');

function ourselves({ writable, reach }: LockRequest): Holder {
  const [machineId, bootId] = [kernelText('/etc/machine-id'), kernelText('/proc/sys/kernel/random/boot_id')];
  return {
    version: VERSION,
    role: writable ? 'write' : 'read',
    reach,
    // A host name alone does not tell machines apart.
    machine: digest(`${hostname()} ${machineId.trim() || bootId}`),
    boot: digest(bootId),
    space: String(fs.statSync('/proc/self/ns/pid').ino),
    pid: String(process.pid),
    started: statOf('self')[STAT.started]!,
    nonce: randomBytes(4).toString('hex'),
    host: hostname().replace(/[^\w.-]/g, '_'),
  };
}

function holderNamed(name: string): Holder | undefined {
  const values = name.split(SEPARATOR);
  if (!/^v\d+$/.test(values[0]!) || values.length < FIELDS.length) return undefined;
  return Object.fromEntries(FIELDS.map((field, index) => [field, values[index]])) as Holder;
}

function isRunning({ pid, started }: Holder): boolean {
  try {
    process.kill(Number(pid), 0);
  } catch (error) {
    if (hasCode(error, 'ESRCH')) return false;
  }
  // /proc may hide another user's process.
  const stat = statOf(pid);
  return stat[STAT.state] !== 'Z' && (stat[STAT.started] ?? started) === started;
}

/** Time proves nothing, since a machine that was paused goes on writing. */
function fateOf(other: Holder, self: Holder): 'alive' | 'dead' | 'unknown' {
  if (other.version !== VERSION) return 'unknown';
  const sameBoot = other.boot === self.boot;
  if (sameBoot && other.space === self.space) return isRunning(other) ? 'alive' : 'dead';
  if (!sameBoot && other.machine === self.machine) return 'dead';
  // Only writers make a file beside such a lock, and that would have refused ours.
  return other.reach === 'everyone' && self.reach === 'everyone' ? 'dead' : 'unknown';
}

function remove(path: string): void {
  orElse(() => fs.unlinkSync(path));
  orElse(() => fs.rmdirSync(dirname(path)));
}

function create(path: string): void {
  const folder = dirname(path);
  for (let attempt = 1; ; attempt++) {
    try {
      // Whoever may make files beside the image may make them in here.
      if (fs.mkdirSync(folder, { recursive: true }))
        orElse(() => fs.chmodSync(folder, fs.statSync(dirname(folder)).mode));
      return fs.closeSync(fs.openSync(path, 'wx'));
    } catch (error) {
      // The last holder has just removed the folder.
      if (!hasCode(error, 'ENOENT', 'ESTALE') || attempt === ATTEMPTS) throw error;
    }
  }
}

function namesIn(folder: string): string[] {
  try {
    return fs.readdirSync(folder);
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR', 'ESTALE')) return [];
    throw new VdmountError(
      'ENOLCK',
      `cannot read its locks in ${printable(folder)}: ${explain(error).reason}`,
    );
  }
}

function checkOthers(folder: string, self: Holder, takesOver = false): void {
  for (const name of namesIn(folder)) {
    const [other, path] = [holderNamed(name), join(folder, name)];
    if (!other) continue;
    const isOurs = other.boot === self.boot && other.space === self.space && other.pid === self.pid;
    if (isOurs && (takesOver || other.nonce === self.nonce)) continue;
    const fate = fateOf(other, self);
    if (fate === 'dead') remove(path);
    if (fate === 'dead' || (other.role === 'read' && self.role === 'read')) continue;
    const use = other.role === 'read' ? 'in use' : 'being written';
    const reason = `the image is locked: it is ${use} by vdmount (process ${printable(other.pid)})`;
    if (fate === 'alive') throw new VdmountError('EBUSY', reason, { failure: 'locked' });
    // Not EBUSY, for which a cache would wait: this holder may never let go.
    const advice = `if that has ended, run: rm ${printable(pasteable(path))}`;
    throw new VdmountError('ENOLCK', `${reason} on ${printable(other.host)}; ${advice}`, {
      failure: 'locked',
    });
  }
}

export function lockByFile(folder: string, request: LockRequest): Release {
  const self = ourselves(request);
  const path = join(folder, FIELDS.map((field) => self[field]).join(SEPARATOR));
  const release = (): void => {
    if (held.delete(release)) remove(path);
  };
  try {
    if (request.announces) {
      create(path);
      held.add(release);
    }
  } catch (error) {
    // Reading needs no right to write, and a lock of the kernel's may be all that a folder allows.
    if (request.writable && request.reach === 'nobody') {
      const reason = `its file system does not lock files, and ${printable(folder)} cannot be made`;
      throw new VdmountError(
        'ENOLCK',
        `${reason} (${explain(error).reason}); keep the writes on another one`,
      );
    }
  }
  try {
    checkOthers(folder, self, request.takesOver);
    return release;
  } catch (error) {
    release();
    throw error;
  }
}
