// Shared by the tests of VDI, VHD and VHDX.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { VdmountError } from '../../src/base/error.js';
import { silentLog } from '../../src/base/report.js';
import { openWritableFile } from '../../src/sources/file/writable-file.js';
import { openLayer } from '../../src/open/layer.js';
import { namedTarget } from '../../src/open/target.js';
import { Session, withSession } from '../../src/open/session.js';
import { noise, random, readRange } from './data.js';
import { qemuImg } from './run.js';

export function put(path, bytes) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, bytes);
  return path;
}

/** Changes a file's bytes in place. */
export function edit(path, change) {
  const bytes = readFileSync(path);
  change(bytes);
  return put(path, bytes);
}

/** Has qemu-img write `bytes` as an image at `path`. */
export async function converted(path, bytes, format, options) {
  await qemuImg('convert', '-f', 'raw', '-O', format, '-o', options, put(`${path}.raw`, bytes), path);
  return path;
}

/** The image's top layer, with the warnings that it has logged. It closes with the test. */
export async function layerAt(name, options = {}) {
  const warnings = [];
  const session = new Session({ ...options, log: { ...silentLog, warn: (_, text) => warnings.push(text) } });
  onTestFinished(() => session.close());
  return { ...(await openLayer(session, namedTarget(session, name, options))), warnings };
}

/** Writes seeded runs of sectors into `model`, within `[from, to)`, and returns which sectors those were. */
export function scribble(model, seed, { from = 0, to = model.length, sector = 512 } = {}) {
  const next = random(seed);
  const sectors = new Set<number>();
  for (let turn = 0; turn < 30; turn++) {
    const first = from / sector + next((to - from) / sector);
    const end = Math.min(to / sector, first + 1 + next(turn % 5 ? 12 : 90));
    noise((end - first) * sector, `${seed}/${turn}`).copy(model, first * sector);
    for (let index = first; index < end; index++) sectors.add(index);
  }
  return sectors;
}

/** Drives a format's writer as `convert` does. `pieces` are `[offset, bytes]`. */
export async function written(createWriter, path, size, pieces, options = {}) {
  const file = await openWritableFile(put(path, ''));
  try {
    const writer = await createWriter({ file, name: 'disk', size, options });
    for (const [offset, bytes] of pieces) await writer.put(bytes, offset);
    await writer.finish();
  } finally {
    await file.close();
  }
  return path;
}

/** Changes seeded bytes within `ranges`. Opening and reading must then work, or fail with an error of our own. */
export async function expectPlainErrors(path, format, ranges, mend = (bytes) => bytes) {
  const original = readFileSync(path);
  const next = random(format);
  let refused = 0;
  for (let turn = 0; turn < 60; turn++) {
    const bytes = Buffer.from(original);
    for (let hits = 1 + next(3); hits > 0; hits--) {
      const [start, length] = ranges[next(ranges.length)];
      bytes[start + next(length)] = [0, 0xff, next(256)][next(3)];
    }
    mend(bytes);
    put(path, bytes);
    await withSession({}, async (session) => {
      const { disk } = await openLayer(session, namedTarget(session, path, { format }));
      await readRange(disk, 0, Math.min(disk.size, 2 ** 21));
    }).catch((error) => {
      expect(error).toBeInstanceOf(VdmountError);
      expect(error.cause, error.message).toBeUndefined();
      refused++;
    });
  }
  expect(refused).toBeGreaterThan(0);
}
