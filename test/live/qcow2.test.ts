// The mount's side of live jobs, in this process, judged by QEMU.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { VdmountError } from '../../src/base/error.js';
import { Marks } from '../../src/disk/marks.js';
import { LiveDraft } from '../../src/formats/qcow2/live/draft.js';
import { WritableFile } from '../../src/sources/file/writable-file.js';
import { Instant } from '../../src/daemon/instant/instant.js';
import { qemuDirtyRanges } from '../support/bitmaps.js';
import { diskLike, expectBytes, noise, random, readRange } from '../support/data.js';
import { expectQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { qemuImg, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { applied, isOneInstant, openLive, startGuest } from './guest.js';

const SIZE = 3 * 2 ** 20;
const initial = diskLike(SIZE, 5);

async function compressed(at) {
  writeFileSync(at('base.raw'), initial);
  await qemuImg('convert', '-c', '-O', 'qcow2', '-o', 'cluster_size=4k', at('base.raw'), at('top.qcow2'));
  return at('top.qcow2');
}

const IMAGES = {
  plain: (at) => overlayOn(at, initial),
  subclusters: (at) => overlayOn(at, initial, 'extended_l2=on,cluster_size=16k'),
  'version 2': (at) => overlayOn(at, initial, 'compat=0.10,cluster_size=4k'),
  'tiny clusters': (at) => overlayOn(at, initial, 'cluster_size=512,refcount_bits=64'),
  compressed,
};
const CASES = Object.keys(IMAGES).map((name, index) => [name, index % 2 === 1]);

test.each(CASES)(
  'snapshots are taken and deleted under writes: %s, writeback %s',
  async (name, writeback) => {
    const path = await IMAGES[name](scratch('/dev/shm'));
    const { disk, editor, close } = await openLive(path, { writeback });
    const guest = startGuest(disk, SIZE, name, { largest: 40_000 });
    const acknowledged = {};
    for (const step of ['+a', '+b', '-a', '+c', '+d', '-d', '-b', '+e']) {
      await guest.more(12);
      const snapshot = step.slice(1);
      acknowledged[snapshot] = guest.acknowledged();
      await (step[0] === '+' ? editor.createSnapshot(snapshot) : editor.deleteSnapshot(snapshot));
    }
    await guest.more(12);
    await guest.stop();
    await close();

    await expectQcow2(path, applied(initial, guest.changes));
    const { snapshots } = JSON.parse(await qemuImg('info', '--output=json', path));
    expect(snapshots.map(({ name }) => name)).toEqual(['c', 'e']);
    for (const { name } of snapshots)
      expect(isOneInstant(await qemuRead(path, '-l', name), initial, guest.changes, acknowledged[name])).toBe(
        true,
      );
  },
);

test('a snapshot that is cancelled, or does not fit the refcounts, leaves no trace', async () => {
  const path = await overlayOn(scratch('/dev/shm'), initial, 'cluster_size=4k,refcount_bits=1');
  const { disk, editor, close } = await openLive(path);
  const guest = startGuest(disk, SIZE, 1);
  await guest.more(20);
  await expect(editor.createSnapshot('a')).rejects.toThrow(/does not fit the image's 1 bits/);
  const cancel = new AbortController();
  const cancelled = editor.createSnapshot('b', cancel.signal);
  setImmediate(() => cancel.abort(new Error('cancelled')));
  await expect(cancelled).rejects.toThrow('cancelled');
  await guest.stop();
  await close();
  await expectQcow2(path, applied(initial, guest.changes));
  expect(await qemuImg('snapshot', '-l', path)).toBe('');
});

test('a snapshot can be cancelled while it waits for a write that is stuck', async () => {
  const { disk, editor, close } = await openLive(await IMAGES.plain(scratch('/dev/shm')));
  let unstick;
  const stuck = disk.gate.pass(0, 1, () => new Promise((resolve) => (unstick = resolve)));
  const holds = vi.spyOn(disk.gate, 'hold');
  const cancel = new AbortController();
  const cancelled = editor.createSnapshot('a', cancel.signal);
  await until(() => holds.mock.calls.length > 0);
  cancel.abort(new Error('cancelled'));
  await expect(cancelled).rejects.toThrow('cancelled');
  unstick();
  await stuck;
  await close();
});

function rangesOf(changes, granularityBits) {
  const marks = new Marks(granularityBits, 64);
  for (const { offset, data } of changes) marks.mark(offset, offset + data.length);
  return [...marks.ranges(0, SIZE)];
}

test('a snapshot counts clusters that hundreds of compressed ones share', async () => {
  const at = scratch('/dev/shm');
  const alike = Buffer.alloc(40 * 2 ** 20, 1);
  writeFileSync(at('base.raw'), alike);
  await qemuImg('convert', '-c', '-O', 'qcow2', at('base.raw'), at('top.qcow2'));
  const { editor, close } = await openLive(at('top.qcow2'));
  for (const name of ['a', 'b']) await editor.createSnapshot(name);
  await editor.deleteSnapshot('a');
  await close();
  await expectQcow2(at('top.qcow2'), alike);
});

test('taking and deleting snapshots of an idle disk copies no tables', async () => {
  const path = await IMAGES['tiny clusters'](scratch('/dev/shm'));
  const { disk, editor, close } = await openLive(path);
  await disk.write(initial, 0);
  await editor.createSnapshot('a');
  const puts = vi.spyOn(LiveDraft.prototype, 'put');
  onTestFinished(() => puts.mockRestore());
  for (const name of ['b', 'c']) await editor.createSnapshot(name);
  await editor.deleteSnapshot('a');
  const made = puts.mock.calls.map(([, what]) => what);
  expect([made.includes('L1 table'), made.includes('L2 table')]).toEqual([true, false]);
  await close();
  await expectQcow2(path, initial);
  expectBytes(await qemuRead(path, '-l', 'c'), initial);
});

test('marks agree with an array of bits', () => {
  const next = random(3);
  for (let round = 0; round < 200; round++) {
    const [marks, model] = [new Marks(1, 4), new Uint8Array(400)];
    for (let count = next(6); count > 0; count--) {
      const start = next(400);
      const end = Math.min(400, start + next(next(2) ? 10 : 200));
      marks.mark(start, end);
      if (start < end) model.fill(1, start & ~1, end + (end & 1));
    }
    const from = next(400);
    const to = from + next(401 - from);
    const seen = new Uint8Array(400);
    let last = -1;
    for (const [start, end] of marks.ranges(from, to)) {
      expect(start).toBeGreaterThan(last);
      seen.fill(1, start, (last = end));
    }
    expect(seen).toEqual(model.fill(0, 0, from).fill(0, to));
  }
});

test.each(['cluster_size=512', 'extended_l2=on'])('bitmaps change between writes: %s', async (options) => {
  const path = await overlayOn(scratch('/dev/shm'), initial, options);
  await qemuImg('bitmap', '--add', '-g', 512, path, 'old');
  const { disk, editor, close } = await openLive(path);
  const next = random(options);
  const changes = [];
  async function write() {
    for (let count = 0; count < 5; count++) {
      const change = { offset: next(SIZE - 9000), data: noise(1 + next(9000), count) };
      await disk.write(change.data, change.offset);
      changes.push(change);
    }
  }
  const change = (name, ...kinds) =>
    editor.changeBitmap({
      name,
      granularity: 4096,
      actions: kinds.map((kind) => (kind === 'merge' ? { kind, source: 'stopped' } : { kind })),
    });
  await write();
  for (const name of ['stopped', 'cleared', 'gone', 'backed up', 'restored']) await change(name, 'add');
  await write();
  await change('stopped', 'disable');
  await change('gone', 'remove');
  const claims = [await editor.claimBitmap('backed up'), await editor.claimBitmap('restored')];
  await expect(change('restored', 'clear')).rejects.toThrow(/another job is using the bitmap restored/);
  for (const claim of claims) claim.split();
  await write();
  for (const claim of claims) await claim.clear((header) => header);
  await change('cleared', 'clear');
  await change('merged', 'add', 'merge');
  await write();
  await claims[1].restore((header) => header);
  for (const claim of claims) claim.end();
  await write();
  await close();

  await expectQcow2(path, applied(initial, changes));
  expect(await qemuDirtyRanges(path, 'old')).toEqual(rangesOf(changes, 9));
  const expected = {
    stopped: changes.slice(5, 10),
    cleared: changes.slice(15),
    'backed up': changes.slice(10),
    restored: changes.slice(5),
    merged: [...changes.slice(5, 10), ...changes.slice(15)],
  };
  for (const [name, noted] of Object.entries(expected))
    expect(await qemuDirtyRanges(path, name), name).toEqual(rangesOf(noted, 12));
});

test.each(CASES)('an instant shows the writes begun before it: %s, writeback %s', async (name, writeback) => {
  const at = scratch('/dev/shm');
  const { disk, layer, close } = await openLive(await IMAGES[name](at), { writeback });
  onTestFinished(close);
  const guest = startGuest(disk, SIZE, name);
  const taken = [];
  while (taken.length < 2) {
    const instant = await Instant.prepare(disk, layer.parent?.disk);
    await guest.more(15);
    instant.take();
    taken.push({ instant, expected: applied(initial, guest.changes) });
  }
  for (const { instant, expected } of [...taken, ...taken]) {
    await guest.more(10);
    expectBytes(await readRange(instant), expected);
    const shown = Buffer.from(expected);
    for await (const { offset, length, kind, depth } of instant.extents(0, SIZE)) {
      if (kind !== 'data') shown.fill(0, offset, offset + length);
      else if (depth > 0) readFileSync(at('base.raw')).copy(shown, offset, offset, offset + length);
    }
    expectBytes(shown, expected, 'what the extents claim');
  }
  await guest.stop();
  for (const { instant } of taken) await instant.close();
  expectBytes(await readRange(disk), applied(initial, guest.changes));
});

test('where old bytes cannot be kept, the instant fails and the write does not', async () => {
  const { disk, layer, close } = await openLive(await IMAGES.plain(scratch('/dev/shm')));
  onTestFinished(close);
  await disk.write(noise(5000, 1), 0);
  const onFailure = vi.fn();
  const instant = await Instant.prepare(disk, layer.parent.disk, onFailure);
  instant.take();
  const { write } = WritableFile.prototype;
  const spy = vi.spyOn(WritableFile.prototype, 'write').mockImplementation(function (...args) {
    return this === layer.file
      ? write.apply(this, args)
      : Promise.reject(new VdmountError('ENOSPC', 'no space'));
  });
  await disk.write(noise(5000, 2), 0).finally(() => spy.mockRestore());
  expectBytes(await readRange(disk, 0, 5000), noise(5000, 2));
  await expect(readRange(instant)).rejects.toThrow(/cannot keep the old bytes.*no space/);
  expect(onFailure).toHaveBeenCalledOnce();
  await instant.close();
});

test('an instant of a huge disk, whose blocks are larger than clusters and whose old bytes take two files', async () => {
  const { disk, layer, close } = await openLive(
    await overlayOn(scratch('/dev/shm'), initial, 'compat=1.1', ['5T']),
  );
  onTestFinished(close);
  const places = [0, 2 ** 42 - 2 ** 20];
  for (const place of places) {
    await disk.write(noise(1_500_000, place), place + 300_000);
    await disk.zero(place + 65536, 7 * 65536);
  }
  const readAll = async (from) =>
    Buffer.concat(await Promise.all(places.map((place) => readRange(from, place, SIZE))));
  const before = await readAll(disk);
  const instant = await Instant.prepare(disk, layer.parent.disk);
  instant.take();
  await disk.write(noise(100), 200_000);
  await disk.zero(0, disk.size);
  expectBytes(await readAll(instant), before);
  await instant.close();
});
