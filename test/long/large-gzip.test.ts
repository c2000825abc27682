import { createWriteStream } from 'node:fs';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import { expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { quickDisk } from '../compression/packers.js';
import { expectBytes, readRange } from '../support/data.js';
import { scratch } from '../support/scratch.js';

test('a gzip member may hold more than the 4 GiB that its trailer can count', async () => {
  const [at, bytes] = [scratch(), quickDisk(3 * MiB)];
  const disk = Readable.from([...Array(4096).fill(Buffer.alloc(MiB)), bytes]);
  await pipeline(disk, createGzip({ level: 1 }), createWriteStream(at('d.gz')));
  const image = await openImage(at('d.gz'));
  expect(image.size).toBe(4 * GiB + bytes.length);
  expectBytes(await readRange(image, 4 * GiB), bytes);
  await image.close();
});
