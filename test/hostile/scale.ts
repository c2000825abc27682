// Each kind of image at one size and at ten times that.
import { readFileSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { GiB, KiB, MiB } from '../../src/base/units.js';
import { segmentName } from '../../src/formats/ewf/names.js';
import { descriptor, stream } from '../formats/vmdk-builders.js';
import { put } from '../support/containers.js';
import { entriesOf, segmentWriter } from '../support/ewf.js';
import { qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { qcow2, withHint } from './naming.js';
import { costOf } from './work.js';

const BLOCK = Buffer.alloc(512, 1);
const range = (length) => [...Array(length).keys()];
const uuidOf = (number) => `00000000-0000-0000-0000-${String(number + 1).padStart(12, '0')}`;

/** Writes each of `count` files, and returns the first. */
async function each(at, count, nameOf, contentOf) {
  for (const index of range(count)) put(at(nameOf(index)), await contentOf(index, index === count - 1));
  return at(nameOf(0));
}

const CHAINS = {
  qcow2: (at, count) =>
    each(at, count, String, (level, last) => qcow2(last ? {} : { name: `${level + 1}`, format: 'qcow2' })),
  "VMware's VMDK": (at, count) =>
    each(at, count, String, (level, last) => (last ? withHint('', 'ffffffff') : withHint(`${level + 1}`))),
  "VirtualBox's VMDK": (at, count) =>
    each(
      at,
      count,
      (level) => `vm/{${uuidOf(level)}}.vmdk`,
      (level, last) => {
        const ddb = [
          `ddb.uuid.image="${uuidOf(level)}"`,
          last ? '' : `ddb.uuid.parent="${uuidOf(level + 1)}"`,
        ];
        return descriptor('monolithicFlat', ['RW 8 ZERO'], { ddb });
      },
    ),
  async VDI(at, count) {
    await qemuImg('create', '-f', 'vdi', at('blank'), MiB);
    return each(
      at,
      count,
      (level) => `vm/{${uuidOf(level)}}.vdi`,
      (level, last) => {
        const bytes = readFileSync(at('blank')).fill(last ? 1 : 4, 76, 77);
        bytes.write(uuidOf(level).replaceAll('-', ''), 392, 'hex');
        if (!last) bytes.write(uuidOf(level + 1).replaceAll('-', ''), 424, 'hex');
        bytes.copy(bytes, 440, 408, 424);
        return bytes;
      },
    );
  },
};

async function extents(at, count, line, content) {
  await each(at, count, String, () => content);
  return put(at('disk.vmdk'), descriptor('custom', range(count).map(line)));
}

const SETS = {
  'flat VMDK extents': (at, count) => extents(at, count, (name) => `RW 1 FLAT "${name}" 0`, BLOCK),
  'sparse VMDK extents': (at, count) => extents(at, count, (name) => `RW 1 SPARSE "${name}"`, stream(BLOCK)),
  'split parts': (at, count) =>
    each(
      at,
      count,
      (part) => `disk.${String(part).padStart(5, '0')}`,
      () => BLOCK,
    ),
  'EWF segments'(at, count) {
    for (let number = 1; number <= count; number++) {
      const writer = segmentWriter(at(segmentName('disk.E01', number)), number);
      writer.volume({ chunks: count, sectorsPerChunk: 1 });
      const base = writer.at + 76;
      writer.section('sectors', deflateSync(BLOCK));
      writer.tables(base, entriesOf([2 ** 31]));
      writer.end(number < count ? 'next' : 'done');
    }
    return at('disk.E01');
  },
};

async function costs(make, small, tell) {
  const [one, ten] = [await make(scratch(), small), await make(scratch(), 10 * small)];
  // The first opening loads code.
  await costOf(one);
  const found = [await costOf(one), await costOf(ten)];
  tell(expect.getState().currentTestName, JSON.stringify(found));
  return found;
}

export function testScale({ gibibytes, depth, files, tell = () => {} }) {
  const sizes = { qcow2: 1, vdi: 1, vmdk: 1, vhdx: 1, vpc: Math.min(1, 200 / gibibytes) };
  test.each(Object.entries(sizes))('ten times the size of a %s costs nothing more', async (format, share) => {
    const make = (at, size) => qemuImg('create', '-f', format, at('disk'), size).then(() => at('disk'));
    const [one, ten] = await costs(make, gibibytes * share * GiB, tell);
    expect(ten.reads).toBeLessThanOrEqual(one.reads + 2);
    expect(ten.bytes).toBeLessThan(one.bytes + 64 * KiB);
    expect(ten.memory).toBeLessThan(2 * MiB);
  });

  test.each([
    ...Object.entries(CHAINS).map(([kind, make]) => [`depth of a chain of ${kind}`, make, depth, 32 * KiB]),
    ...Object.entries(SETS).map(([kind, make]) => [`number of ${kind}`, make, files, 4 * KiB]),
  ])('ten times the %s costs ten times as much', async (_, make, count, memoryEach) => {
    const [one, ten] = await costs(make, count, tell);
    expect(ten.reads).toBeLessThan(11 * one.reads + 10);
    expect(ten.bytes).toBeLessThan(11 * one.bytes + 64 * KiB);
    expect(ten.memory).toBeLessThan(2 * MiB + 10 * count * memoryEach);
  });
}
