// What is done to a contender. Each `run` gives one figure.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, openSync, readdirSync, readFileSync, readSync, rmSync } from 'node:fs';
import { image } from './images.js';
import { MiB, run, usageOf } from './tools.js';

const TIMED = '--time_based --ramp_time=500ms --runtime=1500ms';

function fio(unit, options) {
  return {
    unit,
    async run({ file, uri }) {
      const target = uri ? ['--ioengine=nbd', `--uri=${uri}`] : [`--filename=${file}`];
      const { stdout } = await run(
        'fio',
        '--name=bench',
        '--output-format=json',
        ...options.split(' '),
        ...target,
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
/** fio empties the mounted file's page cache before each pass. */
export const bufferedReads = fio('MiB/s', `--rw=read --bs=1m ${TIMED}`);
export const randomReads = (depth) => fio('IOPS', `--rw=randread ${random(depth)} ${TIMED}`);
/** One pass at most, so that nothing is read twice. */
export const firstReads = fio('MiB/s', '--rw=read --bs=1m --runtime=4');
export const firstRandomReads = fio('IOPS', `--rw=randread ${random(16)} --runtime=3`);

/**
 * A virtual machine hands its free memory back to the host, and the next use of such a page costs ten times
 * a write. Whoever happened to get those pages would lose, so the memory is used once just before.
 */
function writes(unit, options) {
  const work = fio(unit, `--runtime=4 ${options}`);
  return {
    unit,
    async run(server) {
      await run('dd', 'if=/dev/zero', 'of=warm', 'bs=1M', 'count=2048');
      rmSync('warm');
      return work.run(server);
    },
  };
}

export const sequentialWrites = writes('MiB/s', '--rw=write --bs=1m --direct=1 --size=1g');
export const bufferedWrites = writes('MiB/s', '--rw=write --bs=1m --size=1g');
export const randomWrites = writes('IOPS', `--rw=randwrite ${random(1)} --io_size=128m`);

/** The reads of a recorded Linux boot, one after the other, as a hypervisor with no host cache makes them. */
export const boot = {
  unit: 's',
  async run({ file }) {
    const trace = readFileSync(new URL('boot-trace.txt', import.meta.url), 'utf8');
    const reads = [...trace.matchAll(/^(\d+) (\d+)$/gm)].map(([, offset, length]) => [
      Number(offset),
      Number(length),
    ]);
    const buffer = Buffer.alloc(Math.max(...reads.map(([, length]) => length)));
    const fd = openSync(file, constants.O_DIRECT);
    const started = performance.now();
    for (const [offset, length] of reads) readSync(fd, buffer, 0, length, offset);
    closeSync(fd);
    return { value: (performance.now() - started) / 1000 };
  },
};

/** Evicts the images from the page cache first. */
export function cold(work) {
  return {
    ...work,
    async run(server) {
      for (const name of readdirSync('.').filter((name) => /\.(raw|qcow2)$/.test(name))) {
        await run('dd', `if=${name}`, 'iflag=nocache', 'count=0');
      }
      return work.run(server);
    },
  };
}

const PATIENCE_MS = 45_000;
const PEER_ATTEMPTS = 3;

/** Starts a contender afresh, and measures `work` on it. QEMU's HTTP driver hangs now and then, so a peer may try again. */
export function probe(contender, work) {
  async function attempt(number) {
    const server = await contender.start();
    let hung = false;
    const alarm = setTimeout(() => (hung = process.kill(server.pid, 'SIGKILL')), PATIENCE_MS);
    try {
      return { ...(await work.run(server)), ...usageOf(server.pid) };
    } catch (error) {
      if (!hung) throw error;
      if (!contender.mayHang || number === PEER_ATTEMPTS)
        throw new Error(`${contender.name} hung`, { cause: error });
      process.stderr.write(`(${contender.name} hung) `);
    } finally {
      clearTimeout(alarm);
      await server.stop();
    }
    return attempt(number + 1);
  }
  return { name: contender.name, unit: work.unit, run: () => attempt(1) };
}

let slowServer;

/** The base over HTTP, 20 ms away. It ends with this process. */
export function remote() {
  return (slowServer ??= (async () => {
    const child = fork(new URL('slow-http.js', import.meta.url), [await image('base.raw')]);
    const [port] = await once(child, 'message');
    const sent = async () => (child.send('sent'), (await once(child, 'message'))[0]);
    return { url: `http://127.0.0.1:${port}/base.raw`, sent };
  })());
}

/** `work` with the KiB that the server sent as its figure: in all, or for each request. */
export function fetchedBy(work, { perRequest = false } = {}) {
  return {
    unit: 'KiB',
    async run(server) {
      const { sent } = await remote();
      const before = await sent();
      const { requests } = await work.run(server);
      return { value: ((await sent()) - before) / 1024 / (perRequest ? requests : 1) };
    },
  };
}
