// The addon that all work on disks needs: system calls that Node lacks, and the compression libraries.
import { loadAddon } from './addon.js';

const addon = loadAddon('shim');

/** A broken installation fails at the first call, so that `doctor`, `unmount` and the help still run. */
function failingWith(message: string): object {
  const fail = (): never => {
    throw Object.assign(new Error(message), { code: 'MODULE_NOT_FOUND' });
  };
  return new Proxy({}, { get: () => fail });
}

export const shim: object = addon.calls ?? failingWith(`${addon.problem}: ${addon.mend}`);
