import { createCipheriv, createHash } from 'node:crypto';
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { EncryptedDisk } from '../../src/disk/encrypted.js';
import { ownCipher, SectorCipher } from '../../src/disk/sector-cipher.js';
import { createFile } from '../../src/sources/file/writable-file.js';
import { expectBytes, noise, random, readRange } from '../support/data.js';
import { scratch } from '../support/scratch.js';

function encryptOnce(name, key, iv, bytes) {
  const cipher = createCipheriv(name, key, iv).setAutoPadding(false);
  return Buffer.concat([cipher.update(bytes), cipher.final()]);
}

const [KEY, LONG_KEY] = [noise(16, 3), noise(64, 4)];
const ESSIV = { name: 'aes-256-ecb', key: createHash('sha256').update(KEY).digest() };

test.each([
  ['XTS', { name: 'aes-256-xts', key: LONG_KEY, sectorSize: 512 }],
  ['XTS that counts by 512 bytes', { name: 'aes-256-xts', key: LONG_KEY, sectorSize: 4096, ivStep: 8 }],
  ['CBC with plain64', { name: 'aes-128-cbc', key: KEY, sectorSize: 2048, firstIv: 2 ** 32 - 1 }],
  ['CBC with ESSIV', { name: 'aes-128-cbc', key: KEY, sectorSize: 1024, ivCipher: ESSIV }],
  [
    'CBC with an encrypted offset',
    {
      name: 'aes-128-cbc',
      key: KEY,
      sectorSize: 4096,
      ivStep: 4096,
      ivCipher: { name: 'aes-128-ecb', key: KEY },
    },
  ],
])('%s gives what node:crypto gives, on this thread and on others', async (_, spec) => {
  const { name, key, sectorSize, firstIv = 0, ivStep = 1, ivCipher } = spec;
  const [cipher, clear, offset] = [new SectorCipher(spec), noise(512 * KiB), 2 ** 42];
  const expected = Buffer.alloc(clear.length);
  for (let at = 0; at < clear.length; at += sectorSize) {
    const number = Buffer.alloc(16);
    number.writeBigUInt64LE(BigInt(firstIv + ((offset + at) / sectorSize) * ivStep));
    const iv = ivCipher ? encryptOnce(ivCipher.name, ivCipher.key, null, number) : number;
    encryptOnce(name, key, iv, clear.subarray(at, at + sectorSize)).copy(expected, at);
  }
  for (const length of [2 * sectorSize, clear.length]) {
    const bytes = Buffer.alloc(length);
    await cipher.encrypt(clear.subarray(0, length), bytes, offset);
    expectBytes(bytes, expected.subarray(0, length));
    await cipher.decrypt(bytes, offset);
    expectBytes(bytes, clear.subarray(0, length));
  }
});

test('an unknown cipher, a key of the wrong length and part of a sector are refused', async () => {
  const spec = { name: 'aes-256-xts', key: LONG_KEY, sectorSize: 512 };
  expect(() => new SectorCipher({ ...spec, name: 'none' })).toThrow('no cipher none');
  expect(() => new SectorCipher({ ...spec, key: KEY })).toThrow('128 bits');
  await expect(new SectorCipher(spec).decrypt(Buffer.alloc(513), 0)).rejects.toThrow('whole sectors');
});

const encryptedAt = async (path) => new EncryptedDisk(await createFile(path), ownCipher(noise(32)));

test('an encrypted disk reads as a plain one would after any writes, zeros and sizes', async () => {
  const [at, next] = [scratch(), random(1)];
  const place = () => (next(2) ? next(40 * KiB) : next(10) * 4 * KiB);
  for (let run = 0; run < 60; run++) {
    const [disk, model] = [await encryptedAt(at(`${run}`)), Buffer.alloc(80 * KiB)];
    for (let step = 0; step < 10; step++) {
      const [kind, offset, data] = [next(3), place(), noise(place() || 1, next(1000))];
      if (kind === 0) await disk.write(data, offset).then(() => data.copy(model, offset));
      else if (kind === 1) await disk.resize(offset).then(() => model.fill(0, offset));
      else await disk.zero(offset, data.length).then(() => model.fill(0, offset, offset + data.length));
    }
    expectBytes(Buffer.concat([await readRange(disk)], model.length), model);
    let end = Math.min(disk.size, 100);
    for await (const { offset, length, kind } of disk.extents(end, disk.size - end)) {
      expect([offset, kind === 'data' || !model.subarray(offset, offset + length).some(Boolean)]).toEqual([
        end,
        true,
      ]);
      end += length;
    }
    expect(end).toBe(disk.size);
    await disk.close();
  }
});

test('writes to one sector at once all land, nothing is stored in the clear, and holes stay holes', async () => {
  const path = scratch()('file');
  const [disk, clear] = [await encryptedAt(path), Buffer.alloc(MiB + 700, 'SECRET')];
  const cuts = [0, 100, 200, MiB + 500, MiB + 600, clear.length];
  await Promise.all(
    cuts.slice(1).map((end, n) => disk.write(clear.subarray(cuts[n], end), 8 * MiB + cuts[n])),
  );
  expectBytes(await readRange(disk), Buffer.concat([Buffer.alloc(8 * MiB), clear]));
  await disk.close();
  expect([fs.readFileSync(path).includes('SECRET'), fs.statSync(path).blocks * 512 < 2 * MiB]).toEqual([
    false,
    true,
  ]);
});
