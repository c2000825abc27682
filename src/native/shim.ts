// Loads the C addon. vdmount works without it, so every user of it has a second way.
import { createRequire } from 'node:module';

function load(): { addon?: object; problem?: string } {
  if (process.env.VDMOUNT_NO_SHIM) return { problem: 'VDMOUNT_NO_SHIM is set' };
  // Run from src/ or from dist/, the addon is in dist/.
  const path = `../../dist/native/shim-${process.platform}-${process.arch}.node`;
  try {
    return { addon: createRequire(import.meta.url)(path) as object };
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    return { problem: code === 'MODULE_NOT_FOUND' ? 'it was not built for this machine' : message };
  }
}

const loaded = load();

/** The addon, untyped: each of its parts declares its own functions. */
export const shim: object | undefined = loaded.addon;

/** Why there is no addon. */
export const shimProblem: string | undefined = loaded.problem;
