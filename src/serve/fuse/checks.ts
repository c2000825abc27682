// Finds out beforehand why a mount would fail: libfuse would only print it.
import { constants } from 'node:fs';
import { open, opendir, readFile, stat } from 'node:fs/promises';
import { explain, hasCode, VdmountError, type ErrorCode } from '../../base/error.js';
import { mountAt } from '../../base/proc.js';
import { canAccess, DEVICE, findProgram, isRoot } from './mounts.js';
import type { Settings } from './options.js';

const CONFIGURATION = '/etc/fuse.conf';

export function cannotMount(mountpoint: string, code: ErrorCode, reason: string): VdmountError {
  return new VdmountError(code, `cannot mount on ${mountpoint}: ${reason}`);
}

async function isEmpty(path: string): Promise<boolean> {
  const folder = await opendir(path, { bufferSize: 1 });
  return (await folder.read().finally(() => folder.close())) === null;
}

export async function checkMountpoint(mountpoint: string, { nonEmpty }: Settings): Promise<void> {
  const refuse = (code: ErrorCode, reason: string): never => {
    throw cannotMount(mountpoint, code, reason);
  };
  const failed = (error: unknown): never =>
    refuse(
      explain(error).code,
      hasCode(error, 'ENOENT') ? 'the folder does not exist' : explain(error).reason,
    );

  // Comes first, since a look at a mount that hangs would hang too. A volume of another kind can be
  // covered: containers and automount units put one on the mountpoint.
  const mounted = mountAt(mountpoint);
  if (mounted && /^fuse(blk)?(\.|$)/.test(mounted.type)) {
    refuse('EBUSY', `${mounted.source} is already mounted there`);
  }
  // Listing an automount point would ask for the very mount that we are making.
  if (mounted?.type === 'autofs') return;
  if (!(await stat(mountpoint).catch(failed)).isDirectory()) refuse('ENOTDIR', 'it is not a folder');
  if (!isRoot() && !canAccess(mountpoint, constants.W_OK))
    refuse('EACCES', 'you may not write to the folder');
  if (!nonEmpty && !(await isEmpty(mountpoint).catch(failed))) {
    refuse('ENOTEMPTY', 'the folder is not empty (-o nonempty mounts over what it holds)');
  }
}

/** `helper` is the program through which the transport mounts for an ordinary user. */
export async function checkSystem(mountpoint: string, settings: Settings, helper: string): Promise<void> {
  try {
    await (await open(DEVICE, 'r+')).close();
  } catch (error) {
    const { code, reason } = explain(error);
    const advice = hasCode(error, 'EACCES')
      ? 'its mode should be 0666'
      : `run "modprobe fuse", or give the container the device`;
    throw cannotMount(mountpoint, code, `cannot open the FUSE device ${DEVICE}: ${reason} (${advice})`);
  }
  if ((!isRoot() || settings.kernel.includes('auto_unmount')) && !findProgram(helper)) {
    throw cannotMount(mountpoint, 'ENOENT', `${helper} was not found (install the fuse3 package)`);
  }
  if (!isRoot() && settings.allow && (await usersMayAllowOther()) === false) {
    const reason = `-o allow_other and -o allow_root need the line "user_allow_other" in ${CONFIGURATION}`;
    throw cannotMount(mountpoint, 'EPERM', reason);
  }
}

/** Undefined where only the helper may read the file; it will then decide. */
export function usersMayAllowOther(): Promise<boolean | undefined> {
  return readFile(CONFIGURATION, 'utf8').then(
    (text) => /^\s*user_allow_other\s*(#.*)?$/m.test(text),
    (error) => (hasCode(error, 'ENOENT') ? false : undefined),
  );
}
