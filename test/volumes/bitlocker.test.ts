import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { KiB } from '../../src/base/units.js';
import { put } from '../support/containers.js';
import { diskLike, expectBytes, expectDisk, noise, readRange } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import {
  BEK,
  bitLocker,
  CHUNK,
  COPY_OFFSETS,
  MAP_OFFSETS,
  METHODS,
  PASSWORD,
  RECOVERY,
  volumeKeyOf,
} from './bitlocker-images.js';
import { treeOf } from './tree.js';

const SIZE = 1024 * KiB;
const CONTENT = diskLike(SIZE);
const NAME = 'disk.bitlocker';

async function opened(image, ...keys) {
  const at = scratch();
  const tree = await treeOf(
    [put(at('disk.raw'), image)],
    keys.map((key, index) => put(at(`key${index}`), Buffer.from(key))),
  );
  return { ...tree, at, volume: tree.node(NAME).volume };
}

describe('layouts, which dislocker reads the same', () => {
  const LAYOUTS = [
    ...METHODS.map((method) => ({ method })),
    { method: 'xts-256', sectorSize: 4096 },
    { method: 'cbc-128', sectorSize: 4096 },
    { method: 'cbc-256', toGo: true },
    { method: 'elephant-128', vista: true, upTo: SIZE, states: [4, 4] },
    { method: 'elephant-256', upTo: 700 * KiB },
    { method: 'cbc-128', upTo: 100 * KiB, states: [3, 1] },
  ];
  test.each(LAYOUTS)('%j', async (options) => {
    const { image, plain } = bitLocker(CONTENT, options);
    const { at, disk, volume } = await opened(image, BEK);
    await expectDisk(disk(NAME), plain);
    expect(volume).toMatchObject({ decrypted: true, gaps: undefined, sectorSize: options.sectorSize ?? 512 });
    await run('dislocker-file', ['-r', '-V', at('disk.raw'), '-f', at('key0'), '--', at('theirs')]);
    // It leaves out the last sector of NTFS, and what is not encrypted.
    const length = Math.min(options.upTo ?? SIZE, SIZE - 4 * KiB);
    // Nor does it restore the place of the MFT's mirror in Vista's boot sector.
    const start = options.vista ? 64 : 0;
    expectBytes(readFileSync(at('theirs')).subarray(start, length), plain.subarray(start, length));
  });
});

describe('keys', () => {
  test('a password opens it, as it does for cryptsetup, and so does the file with the recovery password', async () => {
    const { image, plain } = bitLocker(CONTENT, { protectors: ['password', 'recovery'] });
    const byPassword = await opened(image, `${PASSWORD}\n`);
    expectBytes(await byPassword.bytes(NAME), plain);
    const saved = `\ufeffBitLocker recovery key\r\n\r\nIdentifier:\r\n\t12345678-1234\r\n\r\nKey:\r\n\t${RECOVERY}\r\n`;
    expectBytes(await (await opened(image, Buffer.from(saved, 'utf16le'))).bytes(NAME), plain);
    const dump = ['bitlkDump', '-q', '--dump-volume-key', byPassword.at('disk.raw')];
    const said = await run('cryptsetup', dump, { input: RECOVERY });
    expect(said.replace(/\s/g, '')).toContain(volumeKeyOf('xts-128').toString('hex'));
  });

  test('without its key it is locked, and says what opens it', async () => {
    const { image } = bitLocker(CONTENT, { protectors: ['tpm', 'bek', 'recovery'] });
    const { obstacle, volume } = await opened(image, Buffer.from(BEK).fill(1, BEK.length - 1), 'a password');
    expect(obstacle(NAME).state).toBe('locked');
    expect(obstacle(NAME).reason).toMatch(
      /--key-file with [\dA-F-]{36}\.BEK, or the recovery password with the ID [\dA-F-]{36}$/,
    );
    expect(Object.fromEntries(volume.facts)).toMatchObject({
      description: 'LAPTOP C: 1/2/2020',
      created: '2019-04-17T18:40:00.000Z',
    });
    expect((await opened(bitLocker(CONTENT, { protectors: ['tpm'] }).image)).obstacle(NAME).state).toBe(
      'unsupported',
    );
  });

  test('a suspended volume needs none', async () => {
    const { image, plain } = bitLocker(CONTENT, { protectors: ['tpm', 'clear'] });
    expectBytes(await (await opened(image)).bytes(NAME), plain);
  });
});

describe('used space only', () => {
  const chunks = (index) => index % 3 > 0;

  test.each([{}, { toGo: true }])('shows plain and encrypted chunks %j', async (options) => {
    const { image, plain } = bitLocker(CONTENT, { chunks, ...options });
    // Only the map's own sectors are blanked, and the rest of its room is the file system's.
    const { disk, volume } = await opened(image, BEK);
    expect(volume.gaps).toBeUndefined();
    const shown = await readRange(disk(NAME));
    expectBytes(shown.fill(0, MAP_OFFSETS[0], MAP_OFFSETS[0] + 32 * KiB), plain);
  });

  const START = 8 * KiB + 16 * CHUNK;
  const content = Buffer.alloc(SIZE, 'plain words ');
  noise(512).copy(content, START + 4096);
  const DOUBTS = {
    'the map is lost': ({ image }) => MAP_OFFSETS.forEach((at) => image[at + 20]++),
    'the newer bitmap is torn': ({ image }) => image[MAP_OFFSETS[0] + 13 * KiB + 36]++,
  };

  test.each([...Object.keys(DOUBTS), 'a chunk was being converted'])(
    'if %s, content decides, or EIO',
    async (doubt) => {
      const made = bitLocker(content, { chunks, converting: DOUBTS[doubt] ? 0 : START });
      DOUBTS[doubt]?.(made);
      made.plain.copy(made.image, START, START, START + 1024);
      const { disk, volume } = await opened(made.image, BEK);
      expect(volume.gaps).toContain('nothing records what is encrypted');
      expectBytes(
        await readRange(disk(NAME), START - 100_000, 104_096),
        content.subarray(START - 100_000, START + 4096),
      );
      await expect(readRange(disk(NAME), START + 4096, 1)).rejects.toMatchObject({ code: 'EIO' });
      expectBytes(await readRange(disk(NAME), START + 4608), content.subarray(START + 4608));
    },
  );
});

describe('what cannot be proved', () => {
  test('the range that was being converted fails', async () => {
    const [upTo, converting] = [600 * KiB, 64 * KiB];
    const { image, plain } = bitLocker(CONTENT, { upTo, converting, states: [2, 4] });
    const { disk, volume } = await opened(image, BEK);
    expect(volume.gaps).toBe(`64 KiB from byte ${upTo} may be half converted`);
    expectBytes(await readRange(disk(NAME), 0, upTo), plain.subarray(0, upTo));
    for (const at of [upTo, upTo + converting - 1])
      await expect(readRange(disk(NAME), at, 1)).rejects.toMatchObject({ code: 'EIO' });
    expectBytes(await readRange(disk(NAME), upTo + converting), plain.subarray(upTo + converting));
  });

  test.each([{}, { vista: true }, { upTo: 500 * KiB }])(
    'a cut volume keeps its size, and fails past the cut %j',
    async (options) => {
      const { image, plain } = bitLocker(CONTENT, options);
      const { disk, volume } = await opened(image.subarray(0, SIZE - 64 * KiB), BEK);
      expect([disk(NAME).size, volume.gaps]).toEqual([SIZE, expect.stringContaining('64 KiB')]);
      expectBytes(await readRange(disk(NAME), 0, SIZE - 64 * KiB), plain.subarray(0, SIZE - 64 * KiB));
      await expect(readRange(disk(NAME), SIZE - 64 * KiB, 1)).rejects.toMatchObject({ code: 'EIO' });
    },
  );

  test('one sound copy of the metadata is enough, and none gives no disk', async () => {
    const { image, plain } = bitLocker(CONTENT);
    for (const at of COPY_OFFSETS.slice(0, 2)) image[at + 18]++;
    expectBytes(await (await opened(image, BEK)).bytes(NAME), plain);
    image[COPY_OFFSETS[2] + 18]++;
    expect((await opened(image, BEK)).obstacle(NAME).state).toBe('damaged');
  });
});
