import { mkdirSync, readdirSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { run } from './run.js';
import { scratch } from './scratch.js';

/** The disk of a VHD or VHDX and its parents, as libvhdi reads it. */
export async function readWithLibvhdi(path) {
  const at = scratch();
  mkdirSync(at('mount'));
  await run('vhdimount', [path, at('mount')]);
  // It shows one file a layer, the base first.
  return readFile(at('mount', readdirSync(at('mount')).sort().at(-1)));
}
