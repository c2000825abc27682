// npm runs this when it installs the package. It keeps each packed addon that loads here, and builds the others.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { ADDON_NAMES, buildAddon } from './build.js';

const ROOT = join(import.meta.dirname, '..');

/** Says what to install after the addon `name` failed to build. Only libfuse's can be done without. */
export async function reportUnbuilt(name) {
  const { installAdvice } = await import('../dist/native/packages.js');
  const required = name === 'shim';
  const loss = required
    ? 'the native shim cannot be built'
    : 'without libfuse 3, mounts use the slower fuse-native';
  console.error(`vdmount: ${loss}: ${installAdvice('buildTools')}, then install vdmount again`);
  if (required) process.exitCode = 1;
}

async function install() {
  const { loadAddon } = await import('../dist/native/addon.js');
  for (const name of ADDON_NAMES) {
    const { problem } = loadAddon(name);
    if (!problem) continue;
    console.error(`vdmount: ${problem}`);
    try {
      buildAddon(join(ROOT, 'dist'), name);
    } catch {
      await reportUnbuilt(name);
      break;
    }
  }
}

// In a checkout, scripts/build.js makes the addons along with the rest.
if (!existsSync(join(ROOT, 'src'))) await install();
