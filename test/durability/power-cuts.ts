// The scenarios of the power-cut rig, and its judge.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { applySnapshot, createSnapshot, deleteSnapshot } from '../../src/formats/qcow2/edit/changes.js';
import { openImage } from '../../src/index.js';
import { changeBitmap } from '../../src/commands/edit/bitmap.js';
import { commit } from '../../src/commands/edit/commit.js';
import { listSnapshots } from '../../src/commands/edit/snapshot.js';
import { editQcow2 } from '../../src/commands/edit/local-qcow2.js';
import { rebase } from '../../src/commands/edit/rebase.js';
import { resize } from '../../src/commands/edit/resize.js';
import { openDisks } from '../../src/exports/index.js';
import { Session } from '../../src/open/session.js';
import { diskLike, noise, random, readRange } from '../support/data.js';
import { openQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { byXmount, withXmount } from '../support/xmount.js';
import { bitmapJobs, bitmapLies, openWith, snapshotJobs } from './live-jobs.js';
import { startRecording, writeCrashState } from './recorder.js';

const SECTOR = 512;
const SIZE = 2 ** 20;
const FILES = ['top.qcow2', 'base.raw', 'other.raw', 'middle.qcow2', 'data', 'cache'];

const overlay = (options) => (at) => overlayOn(at, diskLike(SIZE, 11), options);

async function used(at, options = 'cluster_size=4k') {
  await qemuIo(
    await overlay(options)(at),
    'qcow2',
    'write -P 5 10k 200k',
    'write -z 400k 100k',
    'write -P 6 900k 9k',
  );
}

async function compressedAndShared(at, options) {
  writeFileSync(at('base.raw'), diskLike(SIZE, 12));
  await qemuImg('convert', '-c', '-O', 'qcow2', '-o', options, at('base.raw'), at('top.qcow2'));
  await qemuIo(at('top.qcow2'), 'qcow2', 'write -P 7 100k 300k');
  await qemuImg('snapshot', '-c', 'kept', at('top.qcow2'));
}

async function withBitmap(at) {
  await used(at);
  await qemuImg('bitmap', '--add', at('top.qcow2'), 'changes');
}

/** Clusters that are in the file, with old bytes where their entries show none. */
async function withStaleData(at) {
  const path = await overlay('extended_l2=on,cluster_size=32k')(at);
  await qemuIo(path, 'qcow2', 'write -P 5 0 1M', 'write -z 0 512k');
  await qemuIo(path, 'qcow2', ...[0, 32, 64].map((kib) => `write -P 6 ${kib}k 2k`));
}

const LOGGED = [0, 300, 700].map((kib) => ({ offset: kib * 1024, data: noise(50 * 1024, kib) }));

/** An overlay as its writer left it, when that was killed along with its keeper. */
async function withLiveLog(at) {
  const path = await overlay('cluster_size=4k')(at);
  const { disk, close } = await openQcow2(path);
  for (const { offset, data } of LOGGED) await disk.write(data, offset);
  const killed = readFileSync(path);
  await close();
  writeFileSync(path, killed);
}

async function replayLog(path, story) {
  for (const { offset, data } of LOGGED) story.acknowledged(story.changed(offset, data));
  await story.flushed(async () => (await openQcow2(path)).close());
}

function withDataFile(at) {
  writeFileSync(at('base.raw'), noise(SIZE));
  const options = 'cluster_size=4k,data_file=data,backing_file=base.raw,backing_fmt=raw';
  return run('qemu-img', ['create', '-f', 'qcow2', '-o', options, 'top.qcow2'], { cwd: at() });
}

/** Concurrent writes, rewrites and zeroing, with flushes and header changes in between. */
function writes(writeback, { turns = 30, largest = 150_000, unit = SECTOR, open = openQcow2 } = {}) {
  return async (path, story, next) => {
    const { disk, close, isBusy } = await open(path, { writeback }, story);
    const lane = disk.size / 2;
    const last = {};
    async function change(first) {
      const offset = (last[first] = (next(3) === 0 && last[first]) || first + next(lane / unit) * unit);
      const length = Math.min(
        first + lane - offset,
        (1 + next(Math.ceil((next(2) ? 8192 : largest) / unit))) * unit,
      );
      const zero = next(4) === 0;
      const data = zero ? Buffer.alloc(length) : noise(length, next(2 ** 40));
      const blank = next(length / SECTOR) * SECTOR;
      if (next(2)) data.fill(0, blank, Math.min(length, blank + (1 + next(20)) * SECTOR));
      const told = story.changed(offset, data);
      await (zero ? disk.zero(offset, length) : disk.write(data, offset));
      if (!writeback) story.acknowledged(told);
    }
    for (let turn = 0; turn < turns || isBusy?.(); turn++) {
      await Promise.all([change(0), change(lane)]);
      if (isBusy) await new Promise(setImmediate);
      if (next(5) === 0) await story.flushed(() => disk.flush());
      if (next(8) === 0 && disk.store?.header.clusterBits > 10) {
        await disk.keepState({ containers: { vdi: noise(next(500), turn).toString('base64') } });
      }
    }
    await story.flushed(close);
  };
}

const both = (name, setUp, options) => ({
  [name]: { setUp, act: writes(false, options) },
  [`${name}, writing back`]: { setUp, act: writes(true, options) },
});

/** The disk of a mount of the base beside `path`, with these options. */
async function mounted(path, options) {
  const session = new Session({});
  const { top } = await openDisks(session, { image: join(dirname(path), 'base.raw'), options });
  return { disk: top.disk, close: () => session.close() };
}

const xmountArgs = (folder) => ['--in', 'raw', join(folder, 'base.raw'), '--cache', join(folder, 'cache')];

/** xmount stores its blocks at places that are no multiple of a sector. It changes two of the four. */
const XMOUNT_CACHE = {
  async setUp(at) {
    writeFileSync(at('base.raw'), noise(4 * SIZE));
    await withXmount(xmountArgs(at()), (folder) =>
      qemuIo(join(folder, 'base.dd'), 'raw', 'write -P 5 10k 200k', 'write -P 6 3100k 9k'),
    );
  },
  act: writes(false, { open: (path) => mounted(path, { overlay: join(dirname(path), 'cache') }) }),
  read: (folder) => byXmount(xmountArgs(folder)),
};

const RAW_IN_PLACE = {
  setUp: (at) => writeFileSync(at('base.raw'), noise(SIZE)),
  act: writes(false, { open: (path) => mounted(path, { writable: true, format: 'raw' }) }),
  read: async (folder) => readFileSync(join(folder, 'base.raw')),
};

/** An operation leaves the disk as it was before, or as it is after. */
const operation = (setUp, act) => ({ setUp, act, atomic: true });

export const SCENARIOS = {
  ...both('an overlay', overlay('compat=1.1')),
  ...both('whole clusters', (at) => overlayOn(at, noise(4 * SIZE)), {
    turns: 10,
    largest: 300_000,
    unit: 65536,
  }),
  'an xmount cache': XMOUNT_CACHE,
  'a raw disk in place': RAW_IN_PLACE,
  ...both('a data file', withDataFile),
  ...both('an empty image', (at) =>
    qemuImg('create', '-f', 'qcow2', '-o', 'cluster_size=4k', at('top.qcow2'), '4M'),
  ),
  ...both('version 2', overlay('compat=0.10,cluster_size=4k')),
  ...both('subclusters', overlay('extended_l2=on,cluster_size=32k')),
  'stale subclusters': { setUp: withStaleData, act: writes(false) },
  'replaying a log': { setUp: withLiveLog, act: replayLog },
  ...both('table growth', (at) => overlayOn(at, diskLike(4 * SIZE), 'cluster_size=512,refcount_bits=64'), {
    turns: 20,
    largest: 700_000,
  }),
  ...both('compressed and shared clusters', (at) => compressedAndShared(at, 'cluster_size=4k')),
  ...both('a bitmap', withBitmap),
  ...both('live snapshots', (at) => used(at, 'extended_l2=on,cluster_size=16k'), {
    turns: 5,
    largest: 20_000,
    open: openWith(snapshotJobs),
  }),
  'live bitmaps': {
    setUp: withBitmap,
    act: writes(false, { turns: 5, largest: 20_000, open: openWith(bitmapJobs) }),
  },
  commit: operation(used, (path) => commit(path)),
  'commit into a qcow2': operation(
    async (at) => {
      await used(at);
      await qemuImg('create', '-f', 'qcow2', '-b', 'base.raw', '-F', 'raw', at('middle.qcow2'), '700k');
      await qemuImg('rebase', '-u', '-b', 'middle.qcow2', '-F', 'qcow2', at('top.qcow2'));
    },
    (path) => commit(path),
  ),
  rebase: operation(
    async (at) => {
      await used(at, 'cluster_size=64k');
      writeFileSync(at('other.raw'), diskLike(SIZE, 13));
    },
    (path) => rebase(path, { name: 'other.raw', format: 'raw' }),
  ),
  'growing over a larger base': operation(
    (at) => overlayOn(at, noise(4 * SIZE), 'cluster_size=4k', ['1001k']),
    (path) => resize(path, () => 3 * SIZE),
  ),
  shrinking: operation(used, (path) => resize(path, () => 100 * 1024, { shrink: true })),
  'taking a snapshot': operation(used, (path) =>
    editQcow2(path, {}, (draft) => createSnapshot(draft, 'new')),
  ),
  ...Object.fromEntries(
    Object.entries({ applying: applySnapshot, deleting: deleteSnapshot }).map(([name, edit]) => [
      `${name} a snapshot`,
      operation(
        async (at) => {
          await compressedAndShared(at, 'cluster_size=4k');
          await qemuIo(at('top.qcow2'), 'qcow2', 'write -P 8 300k 300k');
        },
        (path) => editQcow2(path, {}, (draft) => edit(draft, 'kept')),
      ),
    ]),
  ),
  'adding a bitmap': operation(
    (at) => used(at, 'compat=1.1'),
    (path) => changeBitmap(path, 'changes', [{ kind: 'add' }]),
  ),
};

/** Each sector must be as it was at the last flush, or as some write since made it. After a kill, any acknowledgement counts as a flush. */
function judgeSectors(actual, before, { changes, flushes }, moment, killed) {
  if (actual.length !== before.length) return 'the size changed';
  const covered = flushes.findLast(({ done }) => done <= moment)?.covers ?? 0;
  const isSafe = ({ ended }, index) => index < covered || (killed && ended <= moment);
  const flushed = Buffer.from(before);
  for (const { offset, data } of changes.filter(isSafe)) data.copy(flushed, offset);
  const later = changes.filter((change, index) => !isSafe(change, index) && change.started <= moment);
  for (let at = 0; at < actual.length; at += SECTOR) {
    const is = (bytes, from) =>
      from >= 0 && from < bytes.length && !actual.compare(bytes, from, from + SECTOR, at, at + SECTOR);
    if (!is(flushed, at) && !later.some(({ offset, data }) => is(data, at - offset)))
      return `wrong bytes at ${at}`;
  }
}

/** Runs qemu-img from one small shell, since forking this process thousands of times is what would take the time. */
function startQemu(log) {
  // QEMU looks for a data file in its working folder.
  const shell = spawn('sh', ['-c', 'while read -r line; do qemu-img $line >"$0" 2>&1; echo $?; done', log], {
    cwd: dirname(log),
  });
  onTestFinished(() => shell.stdin.end());
  return async (...args) => {
    shell.stdin.write(`${args.join(' ')}\n`);
    const status = Number(await once(shell.stdout, 'data'));
    return { status, output: readFileSync(log, 'utf8').slice(0, 400) };
  };
}

/**
 * Returns what is wrong with each of `states` crash states that has anything wrong. One in four is a kill of the writer
 * and its keeper. The others are power cuts.
 */
export async function powerCuts(name, { states, seed = 1, skipSync, stopAtFirst = false }) {
  const { setUp, act, atomic, read: readOther } = SCENARIOS[name];
  const at = scratch('/dev/shm');
  const next = random(`${name}/${seed}`);
  await setUp(at);
  const before = await (readOther ? readOther(at()) : qemuRead(at('top.qcow2')));
  const snapshots = name.startsWith('compressed')
    ? { kept: await qemuRead(at('top.qcow2'), '-l', 'kept') }
    : {};
  const recording = startRecording(FILES.map((file) => at(file)).filter(existsSync), skipSync);
  const { events } = recording;
  const story = {
    changes: [],
    flushes: [],
    snapshots,
    changed: (offset, data) =>
      story.changes[story.changes.push({ offset, data, started: events.length }) - 1],
    acknowledged: (change) => (change.ended = events.length),
    async flushed(flush) {
      const covers = story.changes.length;
      await flush();
      story.flushes.push({ covers, done: events.length });
    },
  };
  await act(at('top.qcow2'), story, next).finally(recording.stop);
  const after = atomic && (await qemuRead(at('top.qcow2')));

  mkdirSync(at('crash'));
  const [image, read] = [at('crash/top.qcow2'), at('crash/read')];
  const qemu = startQemu(at('crash/log'));
  async function contentOf(...options) {
    const { status, output } = await qemu('convert', '-S', 0, '-O', 'raw', ...options, image, read);
    if (status !== 0) throw new Error(output);
    return readFileSync(read);
  }
  async function ourContent() {
    const ours = await openImage(image);
    return readRange(ours).finally(() => ours.close());
  }
  async function judge(moment, killed, nextWriter) {
    if (readOther) return judgeSectors(await readOther(at('crash')), before, story, moment, killed);
    const checked = await qemu('check', image);
    if (![0, 3].includes(checked.status)) return checked.output;
    // QEMU knows nothing of the write log.
    const [theirs, ours] = [await contentOf(), await ourContent()];
    if (atomic && !ours.equals(theirs)) return 'QEMU and vdmount read other bytes';
    if (atomic && !ours.equals(after) && (moment === events.length || !ours.equals(before)))
      return 'neither before nor after';
    const wrong =
      !atomic &&
      (judgeSectors(theirs, before, story, moment) ?? judgeSectors(ours, before, story, moment, killed));
    if (!wrong && (await bitmapLies(image, before, ours)))
      return 'a bitmap has missed a change, and is not flagged';
    if (wrong || !nextWriter) return wrong;

    const present = (await listSnapshots(image)).map(({ name }) => name);
    for (const [name, bytes] of Object.entries(snapshots)) {
      if (name !== 'kept' && !present.includes(name)) continue;
      if (!(await contentOf('-l', name)).equals(bytes)) return 'a snapshot changed';
    }
    if (nextWriter === 'QEMU') {
      await run('qemu-io', ['-f', 'qcow2', '-c', 'write -P 1 0 70000', image], { cwd: at('crash') });
      return !(await ourContent()).equals(theirs.fill(1, 0, 70_000)) && 'a log outlived a write by QEMU';
    }
    const { disk, close } = await openQcow2(image);
    await disk.write(ours.fill(1, 0, 70_000).subarray(0, 70_000), 0).finally(close);
    const again = await qemu('check', image);
    if (again.status !== 0) return `after the next writer: ${again.output}`;
    return !(await contentOf()).equals(ours) && 'the next writer changed other bytes';
  }

  // Most is at stake just before a sync ends.
  const syncs = events.flatMap(({ data }, index) => (data ? [] : [index]));
  const faults = [];
  for (let state = 0; state < states && !(stopAtFirst && faults.length > 0); state++) {
    const moment = state === 0 ? events.length : next(2) ? syncs[next(syncs.length)] : next(events.length);
    const killed = state % 4 === 2;
    writeCrashState(recording, moment, next, at('crash'), killed);
    const nextWriter = state % 5 === 1 ? 'vdmount' : state % 10 === 7 && 'QEMU';
    const fault = await judge(moment, killed, nextWriter).catch((error) => error.message);
    if (fault) faults.push(`state ${state}, after ${moment} of ${events.length} events: ${fault}`);
  }
  return faults;
}
