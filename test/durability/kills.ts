// Kills real mounts under concurrent writes, alone or along with their keepers.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants, mkdirSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { openImage } from '../../src/index.js';
import { mountStatus } from '../../src/daemon/control/status.js';
import { diskLike, expectBytes, noise, random, readRange } from '../support/data.js';
import { keeperOf, untilUnlocked } from '../support/keeper.js';
import { mount } from '../support/mount.js';
import { expectQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { attempt, CLI, qemuImg, until } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { runJobsUntilKilled } from './live-jobs.js';

const LANES = 4;
const LANE = 4 * 2 ** 20;
/** A fresh overlay now and then, since a full one has nothing left to allocate. */
const ROUNDS_PER_OVERLAY = 25;

/** Writes until the mount dies. Returns the range of the write that was cut off. */
async function writeLane(file, lane, model, next, progress) {
  for (;;) {
    const length = 1 + next(next(4) ? 9000 : 200_000);
    const offset = lane * LANE + next(LANE - length);
    const data = noise(length, next(2 ** 40));
    const { bytesWritten } = await file.write(data, 0, length, offset).catch(() => ({ bytesWritten: 0 }));
    data.copy(model, offset, 0, bytesWritten);
    if (bytesWritten < length) return { offset, data };
    progress();
  }
}

/** The mount is stopped first, or it would start another keeper. */
function kill(server, withKeeper) {
  if (withKeeper) {
    process.kill(server.pid, 'SIGSTOP');
    const keeper = keeperOf(server.pid);
    if (keeper) process.kill(keeper, 'SIGKILL');
  }
  server.kill('SIGKILL');
}

async function ourRead(path) {
  const image = await openImage(path);
  return readRange(image).finally(() => image.close());
}

async function killOnce(at, model, next, transport, { withJobs, withKeeper, read }) {
  const args = [CLI, '-f', '--transport', transport, '--writable', at('top.qcow2'), at('mnt')];
  const server = spawn(process.execPath, args, { stdio: 'ignore' });
  const ended = once(server, 'exit');
  let cutOff, jobs;
  try {
    const file = await until(
      () => open(at('mnt/top.dd'), constants.O_RDWR).catch(() => undefined),
      'the mount',
    );
    // Some are killed in the first write, while the last kill's leaks are being reclaimed.
    let left = next(5) === 0 ? 0 : 1 + next(withJobs ? 150 : 30);
    if (withJobs) {
      await until(async () => (await mountStatus(at('mnt')))[0].state === 'serving', 'the control socket');
      jobs = runJobsUntilKilled(at, random(next(2 ** 40)), () => server.killed);
      jobs.catch(() => {});
    }
    const killSoon = () => sleep(next(4)).then(() => kill(server, withKeeper));
    const progress = () => --left === 0 && killSoon();
    if (left === 0) killSoon();
    cutOff = await Promise.all(
      Array.from({ length: LANES }, (_, lane) =>
        writeLane(file, lane, model, random(next(2 ** 40)), progress),
      ),
    );
    await file.close().catch(() => {});
  } finally {
    server.kill('SIGKILL');
    await ended;
  }

  await untilUnlocked(at('top.qcow2'));
  const checkJobs = await jobs;
  await checkJobs?.();
  const { code, stderr } = await attempt('qemu-img', ['check', at('top.qcow2')]);
  expect([0, 3], stderr.slice(0, 1000)).toContain(code);
  const actual = await read(at('top.qcow2'));
  for (const { offset, data } of cutOff) {
    data.forEach((byte, index) => actual[offset + index] === byte && (model[offset + index] = byte));
  }
  expectBytes(actual, model, 'the disk after a kill');
}

/** Nothing is done between a kill and the next mount. `withJobs` takes snapshots and backups meanwhile. `neverKept` kills every keeper, and still asks QEMU. */
export async function killRepeatedly(rounds, seed, { withJobs = false, neverKept = false } = {}) {
  const at = scratch();
  const next = random(seed);
  mkdirSync(at('mnt'));
  for (let done = 0; done < rounds; done += ROUNDS_PER_OVERLAY) {
    const model = diskLike(LANES * LANE, done);
    const path = await overlayOn(
      at,
      model,
      ['cluster_size=64k', 'cluster_size=4k', 'extended_l2=on'][next(3)],
    );
    if (withJobs) await qemuImg('bitmap', '--add', path, 'daily');
    for (let round = done; round < Math.min(rounds, done + ROUNDS_PER_OVERLAY); round++) {
      const withKeeper = neverKept || round % 3 === 1;
      const read = withKeeper && !neverKept ? ourRead : qemuRead;
      await killOnce(at, model, next, round % 4 === 3 ? 'fuse-native' : 'native-shim', {
        withJobs,
        withKeeper,
        read,
      });
      // All of the disk, its tables, one writer's reserve, and with jobs two snapshots.
      expect(statSync(path).size).toBeLessThan((withJobs ? 8 : 4) * model.length);
    }
    const last = await mount(['--writable', path], at('mnt'));
    const file = await open(last.path('top.dd'), 'r+');
    await file.write(model, 0, 1, 0).finally(() => file.close());
    await last.unmount();
    await expectQcow2(path, model);
  }
}
