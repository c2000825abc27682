// Counts that no header states. The reader has to find out, and must do so with little work.
import { expect, test } from 'vitest';
import { fromBytes } from '../../src/disk/compose.js';
import { VdmountError } from '../../src/base/error.js';
import { KiB } from '../../src/base/units.js';
import { Catalog } from '../../src/formats/aff/catalog.js';
import { openFolder } from '../../src/formats/aff/folder.js';
import { openParts } from '../../src/wrappers/split/parts.js';
import { tarMembers } from '../../src/wrappers/tar/index.js';
import { descriptor, stream } from '../formats/vmdk-builders.js';
import { AFF_SIGNATURE, affSegment } from '../support/aff.js';
import { put } from '../support/containers.js';
import { scratch } from '../support/scratch.js';
import { costOf } from './work.js';

const FILE = fromBytes(Buffer.alloc(512));

/** A folder of `count` files. Like a server's, it need not be listed. */
function folder(count, nameOf, listed) {
  const names = new Set(Array.from({ length: count }, (_, index) => nameOf(index)));
  const opener = {
    opened: 0,
    list: async () => (listed ? [...names] : undefined),
    async sibling(name) {
      opener.opened++;
      if (!names.has(name)) throw new VdmountError('ENOENT', 'no such file');
      return FILE;
    },
  };
  return opener;
}

/** A file of `start`, and then `unit` without end. */
function endless(unit, start = Buffer.alloc(0)) {
  const file = {
    size: 2 ** 40,
    reads: 0,
    async read(into, offset) {
      file.reads++;
      const done = start.subarray(offset).copy(into);
      const skip = (offset + done - start.length) % unit.length;
      into.fill(Buffer.concat([unit.subarray(skip), unit.subarray(0, skip)]), done);
    },
  };
  return file;
}

const partName = (index) => `d.${String(index + 1).padStart(3, '0')}`;

test.each([true, false])('too many split parts are not all opened (listed: %s)', async (listed) => {
  const opener = folder(100_001, partName, listed);
  await expect(openParts(opener, 'd.001', FILE)).rejects.toThrow('more than 100000 parts');
  expect(opener.opened).toBeLessThan(110);
});

test('as many split parts as the limit allows are opened', async () => {
  expect((await openParts(folder(100_000, partName, false), 'd.001', FILE)).parts.length).toBe(100_000);
});

test('too many files of an AFD are not opened', async () => {
  const opener = folder(65_536, (index) => `file_${index}.aff`, true);
  await expect(openFolder(opener)).rejects.toThrow('more than 65535 files');
  expect(opener.opened).toBe(0);
});

test.each([
  ['', 'more than 10485760 segments'],
  ['case_num', 'more than 1000 metadata segments'],
])('AFF segments named %j end in a refusal', async (name, message) => {
  const file = endless(affSegment(name, Buffer.alloc(1)), AFF_SIGNATURE);
  await expect(new Catalog().add({ name: 'd.aff', file })).rejects.toThrow(message);
  expect(file.reads).toBeLessThan(1100);
});

test('a file that many extents of a VMDK name is opened once', async () => {
  const at = scratch();
  put(at('x'), stream(Buffer.alloc(512, 1)));
  const { reads } = await costOf(put(at('d.vmdk'), descriptor('custom', Array(500).fill('RW 1 SPARSE "x"'))));
  expect(reads).toBeLessThan(20);
});

function tarMember(type, content) {
  const header = Buffer.alloc(512).fill(' ', 148, 156).fill(type, 156, 157);
  header.write('name');
  header.write(content.length.toString(8), 124);
  header.write(`${header.reduce((sum, byte) => sum + byte).toString(8)}\0`, 148);
  return Buffer.concat([header, content]);
}

test.each([
  ['more than 131072 entries', tarMember('0', Buffer.alloc(0)), 2100],
  ['more than 32 MiB of extended headers', tarMember('L', Buffer.alloc(64 * KiB, 'a')), 1100],
])('a tar archive is refused: %s', async (message, member, reads) => {
  const file = endless(member);
  await expect(tarMembers({ file } as Parameters<typeof tarMembers>[0])).rejects.toThrow(message);
  expect(file.reads).toBeLessThanOrEqual(reads);
});
