// Opening an image takes many guesses: its format, its other files, which of an archive's disks is meant. A request
// that fails must never change one of them. So each request is failed in turn, and the outcome is the disk or an error.
import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { packed } from '../archives/packing.js';
import { noise, random, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';

const DISK = noise(2 * MiB + 64 * 1024);
const FILES = { disk: DISK, old: Buffer.from(DISK).fill(7, 0, 512), pad: noise(MiB, 2) };
const convert = (format, name) => `qemu-img convert -f raw -O ${format} disk ${name}`;
const chain = (format) =>
  `qemu-img convert -f raw -O ${format} old a.${format}
   qemu-img convert -f raw -O ${format} -B a.${format} -F ${format} disk b.${format}`;
const SPLIT_CHAIN = `qemu-img convert -f raw -O vmdk old a.vmdk
  qemu-img convert -f raw -O vmdk -o subformat=twoGbMaxExtentSparse -B a.vmdk -F vmdk disk b.vmdk`;
const PARTS = 'split -b 800k -d -a3 --numeric-suffixes=1 disk d.';
const SEGMENTS = 'cp disk evidence; ewfacquire -u -q -S 1MiB -t case evidence';

const CASES = [
  ['a chain', 'b.qcow2', chain('qcow2')],
  ['a VMDK chain', 'b.vmdk', chain('vmdk')],
  ['a VMDK with extents', 'd.vmdk', convert('vmdk -o subformat=twoGbMaxExtentFlat', 'd.vmdk')],
  ['a fixed VHD', 'download', convert('vpc -o subformat=fixed,force_size', 'download')],
  ['a VHDX', 'download', convert('vhdx -o block_size=1M', 'download')],
  ['numbered parts', 'd.001', PARTS],
  ['lettered parts', 'd.img.aa', 'split -b 800k disk d.img.'],
  ['compressed parts', 'd.001.gz', `${PARTS}; gzip -1 d.00?`],
  ['segments', 'case.E01', SEGMENTS],
  ['xz', 'download', 'xz -0 --block-size=1MiB < disk > download'],
  ['zstd', 'download', 'zstd -1 < disk > download'],
  ['a chain in a zip', 'a.zip', `${chain('qcow2')}; zip -0 a.zip a.qcow2 pad b.qcow2 old`],
  ['a chain in a deflated zip', 'a.zip', `${chain('vmdk')}; zip -1 -n : a.zip a.vmdk b.vmdk`],
  ['a chain of split VMDKs in a zip', 'a.zip', `${SPLIT_CHAIN}; zip -0 a.zip a*.vmdk b.vmdk pad b-*.vmdk`],
  ['a chain in a tar', 'a.tar', `${chain('qcow2')}; tar cf a.tar a.qcow2 pad b.qcow2`],
  ['a chain in a 7z', 'a.7z', `${chain('qcow2')}; 7zz a -mx0 a.7z a.qcow2 pad b.qcow2`],
  ['a chain in a compressed tar', 'a.tgz', `${chain('qcow2')}; tar czf a.tgz a.qcow2 b.qcow2`],
  ['parts in a zip', 'a.zip', `${PARTS}; zip -0 a.zip d.00?`],
  ['segments in a zip', 'a.zip', `${SEGMENTS}; zip -0 a.zip case.E0?`],
  ['a zip in volumes', 'a.zip', 'cp disk d.img; zip -0 -s 800k a.zip d.img'],
];

async function failRequests(name, script, most) {
  const at = await packed(FILES, script);
  const server = await faultyHttp((path) => existsSync(at(path)) && readFileSync(at(path)));
  async function readWhole() {
    const image = await openImage(server.url(name), { retryFor: 0, readAround: 0 });
    return readRange(image).finally(() => image.close());
  }
  expect((await readWhole()).equals(DISK)).toBe(true);
  const count = server.requests.length;
  let refused = 0;
  const [next, chosen] = [random(count), [...Array(count).keys()]];
  while (chosen.length > most) chosen.splice(1 + next(chosen.length - 1), 1);
  for (const failing of chosen) {
    // A new version of the files, so that nothing is known of them from the last round.
    server.validators = { etag: `"${failing}"` };
    server.next(...Array(failing).fill(undefined), faults.status(503));
    const outcome = await readWhole().catch((error) => error);
    if (outcome instanceof Error) {
      expect(outcome.message, `request ${failing}`).toContain('503');
      refused++;
    } else expect(outcome.equals(DISK), `request ${failing}`).toBe(true);
  }
  expect(refused).toBeGreaterThan(0);
}

/** For each kind of image, fails the first request and others, `most` in all. */
export const testFailures = (most) =>
  test.each(CASES)('%s', (_, name, script) => failRequests(name, script, most));
