import { readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect } from 'vitest';
import { Session } from '../../src/open/session.js';
import { openWritable } from '../../src/open/writable.js';
import { expectBytes, noise } from './data.js';
import { attempt, qemuImg, run } from './run.js';

/** Opens a qcow2 with our writer, in this process. */
export async function openQcow2(path, { writeback = false, ...options } = {}) {
  const session = new Session(options);
  const { disk } = await session.guard(() => openWritable(session, path, { ...options, writeback }));
  return { disk, close: () => session.close() };
}

/** The guest's bytes as QEMU reads them. */
export async function qemuRead(path, ...options) {
  // QEMU looks for a data file in its working folder. Its HTTP driver can hang with several reads at once.
  const args = ['convert', '-m', '1', '-O', 'raw', ...options, path, `${path}.read`];
  await run('qemu-img', args, { cwd: dirname(path) });
  return readFileSync(`${path}.read`);
}

/** qemu-img finds neither errors nor leaks, and reads these bytes. */
export async function expectQcow2(path, expected) {
  const { code, stdout, stderr } = await attempt('qemu-img', ['check', path]);
  expect(code, stdout + stderr.slice(0, 2000)).toBe(0);
  expectBytes(await qemuRead(path), expected, `${path} as QEMU reads it`);
}

/** An overlay that qemu-img makes, on a new raw base. */
export async function overlayOn(at, bytes, options = 'compat=1.1', size = []) {
  writeFileSync(at('base.raw'), bytes);
  await qemuImg(
    'create',
    '-f',
    'qcow2',
    '-b',
    'base.raw',
    '-F',
    'raw',
    '-o',
    options,
    at('top.qcow2'),
    ...size,
  );
  return at('top.qcow2');
}

/** Starts one seeded write or zeroing, and applies it to the model. */
export function randomChange(disk, model, next, largest = 200_000) {
  const unit = [1, 512, 4096, 65536][next(4)];
  const offset = Math.floor(next(model.length) / unit) * unit;
  const length = Math.min(
    model.length - offset,
    Math.ceil((1 + next(next(3) ? 9000 : largest)) / unit) * unit,
  );
  if (next(4) === 0) {
    model.fill(0, offset, offset + length);
    return disk.zero(offset, length);
  }
  const data = noise(length, next(2 ** 40));
  data.copy(model, offset);
  return disk.write(data, offset);
}
