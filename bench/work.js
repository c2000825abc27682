// What is done to a contender. Each `run` gives one figure.
import { spawn } from 'node:child_process';
import { closeSync, constants, openSync, readdirSync, readFileSync, readSync } from 'node:fs';
import { forgetCached } from './images.js';
import { KiB, MiB, run, usageOf } from './tools.js';

const TIMED = '--time_based --ramp_time=500ms --runtime=1000ms';

/**
 * A virtual machine hands its free memory back to the host within a second, and the next use of such a page costs ten
 * times a copy. Whoever happened to get those pages would lose. So this fills the page cache, and returns the option
 * with which fio frees it as the work starts.
 */
export async function warmMemory(bytes) {
  await run('dd', 'if=/dev/zero', 'of=warm', 'bs=1M', `count=${Math.ceil(bytes / MiB)}`);
  return '--exec_prerun=rm warm';
}

/** `memory` is how much page cache the work may fill. */
function fio(unit, options, memory) {
  return {
    unit,
    async run({ file, uri, pid }) {
      // Such a machine also drops a program's unused pages, and reading one back waits behind all that is being written.
      if (memory) await run('dd', `if=/proc/${pid}/exe`, 'of=/dev/null', 'bs=1M');
      const target = uri ? ['--ioengine=nbd', `--uri=${uri}`] : [`--filename=${file}`];
      const { stdout } = await run(
        'fio',
        '--name=bench',
        '--output-format=json',
        ...options.split(' '),
        ...target,
        ...(memory ? [await warmMemory(memory)] : []),
      );
      const [{ read, write }] = JSON.parse(stdout.slice(stdout.indexOf('{'))).jobs;
      const { iops, bw_bytes: rate, total_ios: requests } = write.total_ios > 0 ? write : read;
      return { value: unit === 'MiB/s' ? rate / MiB : iops, requests };
    },
  };
}

const random = (depth) =>
  `--bs=4k --direct=1 --ioengine=${depth > 1 ? 'libaio' : 'psync'} --iodepth=${depth}`;

export const directReads = fio('MiB/s', `--rw=read --bs=1m --direct=1 ${TIMED}`);
/** One whole pass. Between passes fio would empty the page cache on the clock, and only the faster side gets that far. */
export const bufferedReads = fio('MiB/s', '--rw=read --bs=1m', 1100 * MiB);
export const randomReads = (depth) => fio('IOPS', `--rw=randread ${random(depth)} ${TIMED}`);
/** One pass at most, so that nothing is read twice. */
export const firstReads = fio('MiB/s', '--rw=read --bs=1m --runtime=4');
export const firstRandomReads = fio('IOPS', `--rw=randread ${random(16)} --runtime=3`);

/** Writes `total` bytes, or for a second and a half. Large writes go in order, and the others to random places. */
export function writes({ size, direct = false, syncEvery = 0, total = 400 * MiB }) {
  const order = size < MiB ? 'randwrite' : 'write';
  return fio(
    size > 4 * KiB ? 'MiB/s' : 'IOPS',
    `--rw=${order} --bs=${size} --direct=${Number(direct)} --fsync=${syncEvery} --io_size=${total} --runtime=1500ms`,
    (direct ? 1 : 2) * total + 100 * MiB,
  );
}

/**
 * The recorded reads, one after the other, as a hypervisor with no host cache makes them. It stops after `limit`
 * seconds, when a peer has already lost to another.
 */
function replay(name) {
  const trace = readFileSync(new URL(name, import.meta.url), 'utf8');
  const reads = [...trace.matchAll(/^(\d+) (\d+)$/gm)].map((match) => match.slice(1).map(Number));
  return {
    unit: 's',
    async run({ file }, limit = Infinity) {
      const buffer = Buffer.alloc(Math.max(...reads.map(([, length]) => length)));
      const fd = openSync(file, constants.O_DIRECT);
      const started = performance.now();
      const seconds = () => (performance.now() - started) / 1000;
      try {
        for (const [offset, length] of reads) {
          readSync(fd, buffer, 0, length, offset);
          if (seconds() > limit) break;
        }
        return { value: seconds() };
      } finally {
        closeSync(fd);
      }
    },
    /** What is read twice counts once. */
    distinctBytes() {
      let [bytes, end] = [0, 0];
      for (const [offset, length] of reads.toSorted(([a], [b]) => a - b)) {
        bytes += Math.max(0, offset + length - Math.max(offset, end));
        end = Math.max(end, offset + length);
      }
      return bytes;
    },
  };
}

export const boot = replay('boot-trace.txt');
export const search = replay('search-trace.txt');

/** Evicts the images from the page cache first. */
export function cold(work) {
  return {
    ...work,
    async run(server) {
      for (const name of readdirSync('.').filter((name) => /\.(raw|qcow2)$/.test(name))) {
        await run('dd', `if=${name}`, 'iflag=nocache', 'count=0');
        forgetCached(name);
      }
      return work.run(server);
    },
  };
}

const PATIENCE_S = 45;
const PEER_ATTEMPTS = 3;

/** Starts a contender afresh, and measures `work` on it. QEMU's HTTP driver hangs now and then, so a peer may try again. */
export function probe(contender, work) {
  async function attempt(number, limit) {
    const server = await contender.start();
    // Another process, because a replay blocks this one.
    const alarm = spawn('sh', ['-c', `timeout ${PATIENCE_S} cat || kill -KILL ${server.pid}`]);
    const started = performance.now();
    try {
      return { ...(await work.run(server, limit)), ...usageOf(server.pid) };
    } catch (error) {
      if (performance.now() - started < PATIENCE_S * 1000) throw error;
      if (!contender.mayHang || number === PEER_ATTEMPTS)
        throw new Error(`${contender.name} hung`, { cause: error });
      process.stderr.write(`(${contender.name} hung) `);
    } finally {
      alarm.stdin.end();
      await server.stop();
    }
    return attempt(number + 1, limit);
  }
  return { name: contender.name, unit: work.unit, run: (limit) => attempt(1, limit) };
}

/** A row in which vdmount and its peers all do the same `work`. */
export function row(title, work, ours, peers, target, more) {
  return { title, ours: probe(ours, work), peers: peers.map((peer) => probe(peer, work)), target, ...more };
}
