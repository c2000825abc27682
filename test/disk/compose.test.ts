import { expect, test } from 'vitest';
import { MappedDisk } from '../../src/disk/block-map.js';
import { byteswapped } from '../../src/disk/byteswap.js';
import { concat, fromBytes, readOnly, slice, stripe, zeros } from '../../src/disk/compose.js';
import { writeSparse } from '../../src/disk/sparse.js';
import { pooledFile } from '../../src/open/parts.js';
import { expectBytes, expectDisk, noise, random } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { run } from '../support/run.js';

test('hints reach the parts that take them, at their own offsets', () => {
  const hints = [];
  const far = (name) => ({ ...zeros(100), willRead: (...range) => hints.push([name, ...range]) });
  const joined = concat([slice(far('a'), 10, 50), zeros(20), readOnly(far('b'))]);
  byteswapped(joined).willRead(40, 50);
  joined.willRead(160, 1000);
  stripe([far('c'), far('d')], 10).willRead(25, 10);
  expect(hints).toEqual([
    ['a', 50, 10],
    ['b', 0, 20],
    ['b', 90, 10],
    ['c', 15, 5],
    ['d', 10, 5],
  ]);
  expect(concat([zeros(1), zeros(1)]).willRead).toBeUndefined();
});

const swab = (input) => run('dd', ['conv=swab', 'status=none'], { input, encoding: 'buffer' });

test('a byte swap reads as dd conv=swab does, where holes start within a pair too', async () => {
  const parts = [noise(1001), Buffer.alloc(3000), noise(1, 2), Buffer.alloc(1), noise(4999, 3)];
  const disks = parts.map((bytes, index) => (index % 2 ? zeros(bytes.length) : fromBytes(bytes)));
  await expectDisk(byteswapped(concat(disks)), await swab(Buffer.concat(parts)));
});

test('a byte swap takes writes at any offset', async () => {
  const [below, model, next] = [new MemoryDisk(Buffer.alloc(64)), Buffer.alloc(64), random('swap')];
  const disk = byteswapped(below);
  for (let turn = 0; turn < 300; turn++) {
    const offset = next(64);
    const data = noise(next(65 - offset), turn);
    await (turn % 3 ? disk.write(data, offset) : disk.zero(offset, data.fill(0).length));
    data.copy(model, offset);
    expectBytes(below.bytes, Buffer.from(model).swap16());
  }
});

test("sparse writing finds zeros between the target's boundaries", async () => {
  const calls = [];
  const write = async (data, offset) => void calls.push(['write', offset, data.length]);
  const zero = async (offset, length) => void calls.push(['zero', offset, length]);
  await writeSparse({ write, zero }, Buffer.alloc(40).fill(1, 6, 7).fill(1, 39), 5, 10);
  expect(calls).toEqual([
    ['zero', 5, 5],
    ['write', 10, 10],
    ['zero', 20, 20],
    ['write', 40, 5],
  ]);
});

test('hints pass through a block map and a pooled file', async () => {
  const hints = [];
  const file = await pooledFile('far', async () => ({
    ...zeros(100),
    willRead: (...range) => hints.push(range),
  }));
  const locate = (at) =>
    at < 10 ? { kind: 'zero', length: 10 - at } : { kind: 'stored', length: 90, file, at: at + 5 };
  new MappedDisk({ label: 'mapped', size: 50, locate }).willRead(0, 100);
  await file.close();
  expect(hints).toEqual([[15, 40]]);
});
