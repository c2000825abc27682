// Looks at what mounting needs from the machine.
import { execFile } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { explain, type VdmountError } from '../../base/error.js';
import { checkSystem, usersMayAllowOther } from '../../serve/fuse/checks.js';
import { DEVICE, findProgram, isRoot } from '../../serve/fuse/mounts.js';
import { parseOptions } from '../../serve/fuse/options.js';
import { loadAddon } from '../../native/addon.js';
import { installAdvice } from '../../native/packages.js';
import { nodeProblem, OLDEST_NODE } from '../node-version.js';
import { HELPER_FOLDER } from './install.js';

export interface Finding {
  check: string;
  /** After `fail` this user can mount nothing; after `warn` something is missing that not everyone needs. */
  verdict: 'ok' | 'warn' | 'fail';
  found: string;
  mend?: string;
}

type Result = Omit<Finding, 'check'>;

const SETUID = 0o4000;
const OPEN_TO_ALL = 0o006;
const QEMU_WAIT_MS = 10_000;

const ok = (found: string): Result => ({ verdict: 'ok', found });
const warn = (found: string, mend: string): Result => ({ verdict: 'warn', found, mend });
const fail = (found: string, mend: string): Result => ({ verdict: 'fail', found, mend });

function node(): Result {
  const problem = nodeProblem(process.versions.node);
  return problem
    ? fail(problem, `install Node.js ${OLDEST_NODE} or later, from nodejs.org if your system has none`)
    : ok(`${process.versions.node} at ${process.execPath}`);
}

/** What a mount would be told. The helper has a check of its own, so any program stands in. */
function refusal(): Promise<VdmountError | void> {
  return checkSystem('', parseOptions([]), 'sh').catch(explain);
}

async function device(): Promise<Result> {
  const problem = await refusal();
  const chmod = `run "chmod 666 ${DEVICE}" as root`;
  if (problem) {
    const mend =
      problem.code === 'EACCES'
        ? chmod
        : `run "modprobe fuse" as root; start a container with --device ${DEVICE} --cap-add SYS_ADMIN`;
    return fail(problem.reason.replace(/^.*?: | \(.*/g, ''), mend);
  }
  const closed = isRoot() && (statSync(DEVICE).mode & OPEN_TO_ALL) !== OPEN_TO_ALL;
  return closed ? warn(`${DEVICE} is closed to ordinary users`, chmod) : ok(DEVICE);
}

function fusermount(): Result {
  const [path, lacking] = [findProgram('fusermount3'), isRoot() ? warn : fail];
  if (!path) return lacking('not found; ordinary users need it to mount', installAdvice('fusermount'));
  const { mode, uid } = statSync(path);
  if (mode & SETUID && uid === 0) return ok(path);
  return lacking(`${path} is not setuid root; ordinary users need that`, `run "chmod u+s ${path}" as root`);
}

async function configuration(): Promise<Result> {
  if (await usersMayAllowOther()) return ok('ordinary users may pass -o allow_other');
  return warn(
    'ordinary users may not pass -o allow_other',
    'if they should, add the line "user_allow_other" to /etc/fuse.conf',
  );
}

async function shim(): Promise<Result> {
  const [core, fuse] = [loadAddon('shim'), loadAddon('fuse')];
  if (!core.calls) return fail(core.problem, core.mend);
  if (fuse.calls) return ok('loaded');
  try {
    await import('../../serve/fuse/portable/index.js');
    return warn(`${fuse.problem}; mounts use the slower fuse-native`, fuse.mend);
  } catch (error) {
    return fail(`${fuse.problem}, and ${explain(error).reason}`, fuse.mend);
  }
}

async function qemu(): Promise<Result> {
  try {
    const { stdout } = await promisify(execFile)('qemu-nbd', ['--version'], { timeout: QEMU_WAIT_MS });
    return ok(stdout.split('\n')[0]!);
  } catch (error) {
    return warn(
      `cannot run qemu-nbd: ${explain(error).reason}; encrypted images, rare formats and ssh:// need it`,
      installAdvice('qemu'),
    );
  }
}

function mountHelper(): Result {
  const path = join(HELPER_FOLDER, 'mount.vdmount');
  return existsSync(path)
    ? ok(path)
    : warn('not installed; fstab lines need it', 'run "vdmount system install" as root');
}

const CHECKS: Record<string, () => Result | Promise<Result>> = {
  'FUSE device': device,
  fusermount3: fusermount,
  'fuse.conf': configuration,
  'native shim': shim,
  QEMU: qemu,
  'mount helper': mountHelper,
  'Node.js': node,
};

export function examine(): Promise<Finding[]> {
  return Promise.all(Object.entries(CHECKS).map(async ([check, look]) => ({ check, ...(await look()) })));
}
