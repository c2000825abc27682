import { readFileSync } from 'node:fs';
import { openFile } from '../../src/sources/file/file.js';

function commandOf(pid) {
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
  } catch {
    return '';
  }
}

/** The keeper that a process has started, if any. */
export function keeperOf(pid) {
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
  return children.map(Number).find((child) => commandOf(child).includes('vdmount-keeper'));
}

/** Resolves once the keeper of a killed writer has let go of the image. */
export async function untilUnlocked(path) {
  await (await openFile(path)).close();
}
