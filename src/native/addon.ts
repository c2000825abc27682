// Loads the C addons that native-shim/build.js makes.
import { createRequire } from 'node:module';
import { installAdvice } from './packages.js';

const TITLES = { shim: 'the native shim', fuse: 'the addon for libfuse 3' };

/** `calls` is untyped: each part of an addon declares its own functions. */
type Addon = { calls: object; problem?: undefined } | { calls?: undefined; problem: string; mend: string };

export function loadAddon(name: keyof typeof TITLES): Addon {
  // Run from src/ or from dist/, the addon is in dist/.
  const path = `../../dist/native/${name}-${process.platform}-${process.arch}.node`;
  try {
    return { calls: createRequire(import.meta.url)(path) as object };
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const rebuild = `${installAdvice('buildTools')}, then install vdmount again, without --ignore-scripts`;
    return code === 'MODULE_NOT_FOUND'
      ? { problem: `${TITLES[name]} was not built for this machine`, mend: rebuild }
      : {
          problem: `${TITLES[name]} does not load (${message})`,
          mend: `${installAdvice('libraries')}; if that does not help, ${rebuild}`,
        };
  }
}
