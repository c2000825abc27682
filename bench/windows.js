// BitLocker beside dislocker, and shadow copies beside vshadowmount.
import { randomFillSync } from 'node:crypto';
import { appendFileSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { BEK, bitLocker } from '../test/volumes/bitlocker-images.js';
import { BLOCK, ShadowedVolume } from '../test/volumes/vss-images.js';
import { SIZE } from './images.js';
import { launch, unmounting, vdmount } from './servers.js';
import { MiB, usageOf } from './tools.js';
import { bufferedReads, row } from './work.js';

const KEY = 'volume.bek';

const madeOnce = (path, make) => async () => {
  if (!existsSync(path)) make(path);
  return path;
};

/** Any noise is some ciphertext, so only the start is really encrypted. */
const encrypted = (method) =>
  madeOnce(`bitlocker-${method}.raw`, (path) => {
    const piece = Buffer.alloc(MiB);
    writeFileSync(KEY, BEK);
    writeFileSync(path, bitLocker(piece, { method, size: SIZE }).image);
    for (let at = MiB; at < SIZE; at += MiB) appendFileSync(path, randomFillSync(piece));
  });

/** After each of two copies, a sixteenth of the volume is overwritten, in runs of 64 KiB. */
const shadowed = madeOnce('shadowed.raw', (path) => {
  const [size, data] = [SIZE / 2, randomFillSync(Buffer.alloc(BLOCK))];
  const volume = new ShadowedVolume(randomFillSync(Buffer.alloc(size)), (size * 7) / 8);
  for (const [time, first] of Object.entries({ '2020-01-01': 8, '2020-01-02': 40 })) {
    volume.snapshot(time);
    for (let block = first; block < volume.catalogAt / BLOCK; block += 64)
      for (let step = 0; step < 4; step++) volume.write(block + step, data);
  }
  writeFileSync(path, volume.finish());
});

/** `words` gives the arguments of a program that stays in the foreground, and shows `file` in `mnt`. */
const peer = (name, program, file, words) => ({
  name,
  async start() {
    mkdirSync('mnt', { recursive: true });
    const server = await launch(
      [program, ...(await words()), 'mnt'],
      () => existsSync(`mnt/${file}`),
      unmounting('mnt'),
    );
    return { ...server, file: `mnt/${file}` };
  },
});

const peakMemory = {
  unit: 'MiB',
  run: async (server) => (await bufferedReads.run(server), { value: usageOf(server.pid).memory }),
};

const rows = (title, ours, theirs) => [
  row(`${title}: sequential`, bufferedReads, ours, [theirs], 2),
  row(`${title}: peak memory`, peakMemory, ours, [], undefined, { limit: 150 }),
];

const METHODS = { 'xts-128': 'XTS', 'cbc-128': 'CBC', 'elephant-128': 'Elephant' };

export const WINDOWS_VOLUMES = [
  ...Object.entries(METHODS).flatMap(([method, name]) =>
    rows(
      `BitLocker with ${name}`,
      vdmount(encrypted(method), '--key-file', KEY, '--volume', `bitlocker-${method}.bitlocker`),
      peer('dislocker', 'dislocker-fuse', 'dislocker-file', async () => [
        '-r',
        '-V',
        await encrypted(method)(),
        '-f',
        KEY,
        '--',
        '-f',
      ]),
    ),
  ),
  ...rows(
    'the older of two shadow copies',
    vdmount(shadowed, '--volume', 'shadowed.vss1'),
    peer('vshadowmount', 'vshadowmount', 'vss1', async () => ['-v', await shadowed()]),
  ),
];
