// Jobs on a running mount, for the power-cut rig and the kill rig.
import { existsSync, rmSync } from 'node:fs';
import { expect } from 'vitest';
import { dirtyRanges, flawOf, readBitmaps } from '../../src/formats/qcow2/metadata/bitmaps.js';
import { withBackupMark } from '../../src/formats/qcow2/metadata/backup-marks.js';
import { readHeader } from '../../src/formats/qcow2/metadata/header.js';
import { openImage } from '../../src/index.js';
import { backup } from '../../src/commands/backup/index.js';
import { changeBitmap } from '../../src/commands/edit/bitmap.js';
import { changeSnapshot, listSnapshots } from '../../src/commands/edit/snapshot.js';
import { openFile } from '../../src/sources/file/file.js';
import { openLive } from '../live/guest.js';
import { readRange } from '../support/data.js';
import { qemuImg } from '../support/run.js';

/** Opens a qcow2 as a mount does, and runs `jobs` while the rig writes. */
export const openWith = (jobs) => async (path, options, story) => {
  const { disk, editor, close } = await openLive(path, options);
  let busy = true;
  const done = jobs(editor, path, story).finally(() => (busy = false));
  done.catch(() => {});
  return { disk, isBusy: () => busy, close: () => done.finally(close) };
};

export async function snapshotJobs(editor, path, story) {
  for (const step of ['+a', '+b', '-a', '+c', '-c', '-b']) {
    const name = step.slice(1);
    if (step[0] === '-') await editor.deleteSnapshot(name);
    else {
      await editor.createSnapshot(name);
      const image = await openImage(path, { snapshot: name, forceShare: true });
      story.snapshots[name] = await readRange(image).finally(() => image.close());
    }
  }
}

/** The bitmap `changes` is there from the start, and is to hold every write in the end. */
export async function bitmapJobs(editor) {
  const change = (name, kind) => editor.changeBitmap({ name, actions: [{ kind }] });
  await change('other', 'add');
  const claim = await editor.claimBitmap('changes');
  claim.split();
  await change('other', 'disable');
  await claim.clear((header) => withBackupMark(header, 'changes', { token: 'token', sealed: true }));
  await claim.restore((header) => withBackupMark(header, 'changes'));
  claim.end();
  await change('other', 'remove');
}

/** Whether the bitmap `changes` passes for sound, though it lacks a difference between the two disks. */
export async function bitmapLies(path, before, actual) {
  const file = await openFile(path);
  try {
    const { header } = await readHeader(file);
    const bitmap = (await readBitmaps(file, header)).find(({ name }) => name === 'changes');
    if (!bitmap || flawOf(bitmap, header)) return false;
    const patched = Buffer.from(before);
    for await (const [start, end] of dirtyRanges(file, header, bitmap))
      actual.copy(patched, start, start, end);
    return !patched.equals(actual);
  } finally {
    await file.close();
  }
}

/** Runs jobs on the mount until it dies. Returns what checks the overlay afterwards. */
export async function runJobsUntilKilled(at, next, isKilled) {
  const [mountpoint, target] = [at('mnt'), at('backup.qcow2')];
  /** The snapshots that must be there. One that a job was changing may be, or not. */
  const kept = new Set();
  async function takeOrDelete() {
    const [oldest, another] = await listSnapshots(mountpoint);
    const name = another ? oldest.name : `s${next(2 ** 40)}`;
    kept.delete(name);
    await changeSnapshot(mountpoint, another ? 'delete' : 'create', name);
    if (!another) kept.add(name);
  }
  async function backUp() {
    rmSync(target, { force: true });
    await changeBitmap(mountpoint, 'daily', [{ kind: 'remove' }, { kind: 'add' }]);
    await backup('daily', [{ image: mountpoint, target }]);
  }
  try {
    for (;;) await (next(3) ? takeOrDelete() : backUp());
  } catch (error) {
    if (!isKilled()) throw error;
  }
  return async () => {
    const { snapshots = [] } = JSON.parse(await qemuImg('info', '--output=json', at('top.qcow2')));
    expect(snapshots.map(({ name }) => name)).toEqual(expect.arrayContaining([...kept]));
    if (existsSync(target)) await qemuImg('check', target);
  };
}
