import { createCipheriv, createHash } from 'node:crypto';
import { expect } from 'vitest';
import { openImage } from '../../src/index.js';

/** Incompressible bytes that depend only on the seed. */
export function noise(length, seed = 1) {
  const key = createHash('md5').update(String(seed)).digest();
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

/** A seeded source of whole numbers: `next(n)` is below n. */
export function random(seed) {
  const stream = createCipheriv('aes-128-ctr', noise(16, seed), Buffer.alloc(16));
  return (below) => stream.update(Buffer.alloc(6)).readUIntLE(0, 6) % below;
}

/** Content like a real disk's: stretches of noise, text and zeros that line up with no block size. */
export function diskLike(length, seed = 1) {
  const next = random(seed);
  const bytes = Buffer.alloc(length);
  for (let at = 0, turn = 0; at < length; turn++) {
    const end = Math.min(length, at + 1 + next(Math.min(400_000, Math.ceil(length / 4))));
    if (turn % 3 === 0) noise(end - at, `${seed}/${at}`).copy(bytes, at);
    if (turn % 3 === 1) bytes.fill(`text from byte ${at} of disk ${seed}. `, at, end);
    at = end;
  }
  return bytes;
}

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** Compares large buffers quickly, and names the first byte that differs. */
export function expectBytes(actual, expected, what = 'bytes') {
  expect(actual.length, `length of ${what}`).toBe(expected.length);
  const first = actual.equals(expected) ? -1 : actual.findIndex((byte, index) => byte !== expected[index]);
  expect(first, `first difference in ${what}`).toBe(-1);
}

/** Reads into a dirty buffer, so that a reader that skips bytes is caught. */
export async function readRange(disk, offset = 0, length = disk.size - offset) {
  const bytes = Buffer.alloc(length, 0xa5);
  await disk.read(bytes, offset);
  return bytes;
}

/** Checks a disk against a plain array: whole, in seeded pieces at once, and by its extents. */
export async function expectDisk(disk, expected, seed = 1) {
  expectBytes(await readRange(disk), expected, 'the whole disk');
  const next = random(seed);
  await Promise.all(
    Array.from({ length: 40 }, async (_, turn) => {
      const offset = next(disk.size);
      const length = 1 + next(Math.min(disk.size - offset, turn % 2 ? 5000 : 300_000));
      expectBytes(
        await readRange(disk, offset, length),
        expected.subarray(offset, offset + length),
        `at ${offset}`,
      );
    }),
  );
  let end = 0;
  for await (const { offset, length, kind } of disk.extents(0, disk.size)) {
    expect(offset).toBe(end);
    end += length;
    if (kind !== 'data')
      expectBytes(expected.subarray(offset, end), Buffer.alloc(length), `${kind} at ${offset}`);
  }
  expect(end).toBe(disk.size);
}

/** Opens an image as a user would, and checks it with `expectDisk`. */
export async function expectImage(name, expected, options = {}) {
  const image = await openImage(name, options);
  await expectDisk(image, expected).finally(() => image.close());
}
