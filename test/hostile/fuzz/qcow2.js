// Targets that check, mend and write a damaged qcow2.
import { dirtyRanges, flawOf, readBitmaps } from '../../../dist/formats/qcow2/metadata/bitmaps.js';
import { needsRefcountRebuild } from '../../../dist/formats/qcow2/write/begin.js';
import { checkQcow2 } from '../../../dist/formats/qcow2/edit/check.js';
import { openForChanges } from '../../../dist/formats/qcow2/log/index.js';
import { readHeader } from '../../../dist/formats/qcow2/metadata/header.js';
import { open } from '../../../dist/formats/qcow2/index.js';
import { separateData } from '../../../dist/formats/qcow2/edit/repair.js';
import { rewrite } from '../../../dist/formats/qcow2/edit/rewrite.js';
import { openWriter } from '../../../dist/formats/qcow2/write/writer.js';
import { attempt, checkText, fault, run, WritableFuzzDisk } from './disk.js';
import { openerFor } from './images.js';

const MARK = 'GUEST DATA, NEVER METADATA. ';
const check = (file, header) => checkQcow2(file, header, (_, problem) => checkText(problem));

/** Where the metadata lies, read from the specification's offsets and not by the product. */
function metadataOf(file) {
  const bytesAt = (offset, length) =>
    file.copy(Buffer.alloc(Math.max(0, Math.min(length, file.size - offset, 2 ** 20))), offset);
  const header = file.copy(Buffer.alloc(72), 0);
  const clusterSize = 2 ** header.readUInt32BE(20);
  const place = (bytes, at) => Number(bytes.readBigUInt64BE(at) & 0xff_ffff_ffff_fe00n);
  const found = [];
  const note = (what, offset, length) => found.push({ what, offset, bytes: bytesAt(offset, length) });
  const table = (what, leaves, offset, length) => {
    const { bytes } = found[note(what, offset, length) - 1];
    for (let at = 0; at + 8 <= bytes.length; at += 8) {
      if (place(bytes, at)) note(leaves, place(bytes, at), clusterSize);
    }
  };
  note('header', 0, clusterSize);
  table('L1 table', 'L2 table', place(header, 40), header.readUInt32BE(36) * 8);
  table('refcount table', 'refcount block', place(header, 48), header.readUInt32BE(56) * clusterSize);
  for (let [left, at] = [header.readUInt32BE(60), place(header, 64)]; left > 0 && at < file.size; left--) {
    const entry = file.copy(Buffer.alloc(40), at);
    const length = 40 + entry.readUInt32BE(36) + entry.readUInt16BE(12) + entry.readUInt16BE(14);
    note('snapshot entry', at, length);
    table('snapshot L1 table', 'L2 table', place(entry, 0), entry.readUInt32BE(8) * 8);
    at += Math.ceil(length / 8) * 8;
  }
  return found;
}

/** Points a pointer at metadata, or frees a cluster of it. Blind mutation seldom does either. */
function misdirect(file, sound, next) {
  const { offset: victim } = next.of(sound);
  const { what, offset, bytes } = next.of(sound.filter(({ what }) => /table|block/.test(what)));
  if (what === 'refcount block') return file.put(Buffer.alloc(2), offset + 2 * (victim / bytes.length));
  const used = [...bytes.keys()].filter((at) => at % 8 === 0 && bytes.readUInt32BE(at + 4));
  const pointer = Buffer.alloc(8);
  pointer.writeBigUInt64BE(BigInt(victim) | (what === 'refcount table' ? 0n : 1n << 63n));
  file.put(pointer, offset + (next.of(used) ?? 0));
}

export async function qcow2Write(input) {
  const { seed, files, next } = input;
  const file = new WritableFuzzDisk(seed.top, files[seed.top]);
  seed.metadata ??= metadataOf(file).filter(({ offset }) => offset % 512 === 0);
  if (!run.trace && next(2)) misdirect(file, seed.metadata, next);
  const opener = { ...openerFor(input, seed.top), file };
  const openData = async (path) => new WritableFuzzDisk(path, (await opener.sibling(path)).bytes);
  const { disk } = await openWriter(opener, file, { writeback: next(2) === 0, openData });
  const before = needsRefcountRebuild(disk.store.header) ? [] : metadataOf(file);
  let failure;
  try {
    for (let turn = 0; turn < (run.trace ? 40 : 3) && disk.size > 0; turn++) {
      const offset = turn === 0 ? 0 : next(Math.min(disk.size, next(4) ? seed.dataEnd : Infinity));
      const data = Buffer.alloc(Math.min(disk.size - offset, 100 + next(3000)), MARK);
      await (next(4) ? disk.write(data, offset) : disk.zero(offset, data.fill(0).length));
    }
  } catch (error) {
    failure = error;
  }
  await attempt(disk.close());
  for (const { what, bytes } of metadataOf(file)) {
    if (bytes.includes(MARK)) fault(`guest data was written into the ${what}`);
  }
  for (const { what, offset, bytes } of before.filter(({ what }) => what.startsWith('snapshot'))) {
    if (!file.copy(Buffer.alloc(bytes.length), offset).equals(bytes)) fault(`a ${what} was changed`);
  }
  await readHeader(file).catch(({ message }) => fault(`writing spoiled the header: ${message}`));
  if (failure) throw failure;
}

export async function qcow2Check(input) {
  const { seed, files, next } = input;
  const file = new WritableFuzzDisk(seed.top, files[seed.top]);
  const store = await openForChanges(file, { repairing: true });
  const { header } = store;
  for (const bitmap of (await attempt(readBitmaps(file, header))) ?? []) {
    if (!flawOf(bitmap, header)) await attempt(dirtyRanges(file, header, bitmap).next());
  }
  const { beyondRepair, corruptions, leaks } = await check(file, header);
  if (beyondRepair > 0 || corruptions + leaks === 0 || next(2)) return;
  async function content() {
    const { disk } = await open({ ...openerFor(input, seed.top), file, options: {} });
    const into = Buffer.alloc(Math.min(disk.size, seed.dataEnd));
    await disk.read(into, 0).finally(() => disk.close());
    return into;
  }
  const before = await attempt(content());
  await rewrite(file, store, separateData, { repairing: true });
  const after = await check(file, (await readHeader(file)).header);
  if (after.leaks > 0 || after.corruptions > corruptions) fault('a repair makes it no better');
  if (before && !(await attempt(content()))?.equals(before)) fault("a repair changes the guest's data");
}
