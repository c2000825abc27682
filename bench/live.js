// Backups and snapshots of a disk that is being written, beside QEMU's blockdev-backup.
import { spawn } from 'node:child_process';
import { on, once } from 'node:events';
import { rmSync } from 'node:fs';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { image } from './images.js';
import { asFile, vdmount } from './servers.js';
import { MiB, run, VDMOUNT } from './tools.js';
import { probe, warmMemory } from './work.js';

const TARGET = 'backup.qcow2';
/** How long the guest writes before a job begins, and how long it is watched during a copy. */
const LEAD_MS = 500;
const COPY_MS = 2500;

const IMAGES = {
  // Every cluster is mapped, and the file is a hole but for its 160 MiB of tables.
  filled: (path) => run('qemu-img', 'create', '-f', 'qcow2', '-o', 'preallocation=metadata', path, '1T'),
  data: async (path) => run('qemu-img', 'convert', '-O', 'qcow2', await image('base.raw'), path),
};

/** A new image, with a bitmap. */
async function fresh(name) {
  await IMAGES[name]('fresh.qcow2');
  await run('qemu-img', 'bitmap', '--add', 'fresh.qcow2', 'daily');
  await run('sync');
  return 'fresh.qcow2';
}

/** Each contender's `backup` returns when the copy has begun, with a promise of its end and a way to cancel it. */
function ours(name) {
  const mount = vdmount(() => fresh(name), '--writable');
  async function backup() {
    const [program, ...args] = [...VDMOUNT, 'backup', '--bitmap', 'daily', 'mnt', TARGET];
    const child = spawn(program, args, { stdio: 'ignore' });
    const ended = once(child, 'exit').then(([code]) => {
      if (code !== 0 && !child.killed) throw new Error('vdmount backup failed');
    });
    while (child.exitCode === null && !/^ +job /m.test((await run(...VDMOUNT, 'status', 'mnt')).stdout));
    return { ended, cancel: () => child.kill('SIGINT') };
  }
  const snapshot = () => run(...VDMOUNT, 'snapshot', '-c', 'one', 'mnt');
  return { ...mount, start: async () => ({ ...(await mount.start()), backup, snapshot }) };
}

/** QEMU's monitor: `ask` runs a command, and `event` waits for one. */
async function monitor(path) {
  const socket = connect(path).on('error', () => {});
  const lines = createInterface({ input: socket });
  async function next(wanted) {
    for await (const [line] of on(lines, 'line', { close: ['close'] })) {
      const message = JSON.parse(line);
      if (message.error) throw new Error(message.error.desc);
      if (wanted(message)) return message;
    }
  }
  function ask(execute, args) {
    const answer = next((message) => 'return' in message);
    socket.write(JSON.stringify({ execute, arguments: args }));
    return answer;
  }
  await ask('qmp_capabilities');
  return { ask, event: (pattern) => next(({ event }) => pattern.test(event)) };
}

function qemu(name) {
  async function start() {
    const daemon = await asFile(
      [
        ...[
          'qemu-storage-daemon',
          '--chardev',
          'socket,id=qmp,path=qmp.sock,server=on,wait=off',
          '--monitor',
          'chardev=qmp',
        ],
        ...['--blockdev', `node-name=disk,driver=qcow2,file.driver=file,file.filename=${await fresh(name)}`],
        ...['--export', 'type=fuse,id=e,node-name=disk,mountpoint=export,writable=on'],
      ],
      (child) => child.kill(),
    );
    const { ask, event } = await monitor('qmp.sock');
    async function backup() {
      const { stdout } = await run('qemu-img', 'info', '-U', '--output=json', 'fresh.qcow2');
      await run('qemu-img', 'create', '-f', 'qcow2', TARGET, JSON.parse(stdout)['virtual-size']);
      await ask('blockdev-add', {
        'node-name': 'target',
        driver: 'qcow2',
        file: { driver: 'file', filename: TARGET },
      });
      const ended = event(/^BLOCK_JOB_(COMPLETED|CANCELLED)$/).then(() =>
        ask('blockdev-del', { 'node-name': 'target' }),
      );
      await ask('blockdev-backup', { 'job-id': 'job', device: 'disk', target: 'target', sync: 'full' });
      return { ended, cancel: () => ask('block-job-cancel', { device: 'job' }).catch(() => {}) };
    }
    return { ...daemon, backup };
  }
  return { name: 'qemu-storage-daemon', mayHang: true, start };
}

/** Has fio write for as long as `work` takes. Returns its figures. */
async function writingDuring({ file }, options, work, ...more) {
  const common = `--name=guest --output-format=json --direct=1 --filename=${file}`;
  const fio = spawn('fio', [...`${common} ${options}`.split(' '), ...more], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  let output = '';
  fio.stdout.on('data', (text) => (output += text));
  const ended = once(fio, 'close');
  try {
    await work();
  } finally {
    fio.kill('SIGINT');
    await ended;
  }
  return JSON.parse(output.slice(output.indexOf('{'))).jobs[0].write;
}

/** Runs `work` during a backup, which is cancelled if it lasts longer. `work` is given a promise of the backup's end. */
async function duringBackup(server, work) {
  const { ended, cancel } = await server.backup();
  try {
    return await work(ended);
  } finally {
    await cancel();
    await ended;
    rmSync(TARGET, { force: true });
  }
}

const whileItLasts = (ended) => Promise.race([ended, sleep(COPY_MS)]);

/** The longest that one write takes, of 500 a second. */
function longestWrite(job) {
  return {
    unit: 'ms',
    async run(server) {
      // The first write readies the image, and is no part of the job.
      const options = `--rw=randwrite --bs=4k --rate_iops=500 --time_based --runtime=600 --norandommap --ramp_time=${LEAD_MS / 2}ms`;
      const { clat_ns: latency } = await writingDuring(server, options, () =>
        sleep(2 * LEAD_MS).then(() => job(server)),
      );
      return { value: latency.max / 1e6 };
    },
  };
}

/** The guest overwrites data of the image itself, each block once at most, so every write has to wait for a copy. */
function writeRate(unit, options, copying) {
  return {
    unit,
    async run(server) {
      const freeing = await warmMemory(1400 * MiB);
      const write = (ended) => writingDuring(server, options, () => whileItLasts(ended), freeing);
      const { iops, bw_bytes: rate } = await (copying ? duringBackup(server, write) : write(sleep(COPY_MS)));
      return { value: unit === 'MiB/s' ? rate / MiB : iops };
    },
  };
}

const backupTime = {
  unit: 's',
  async run(server) {
    const started = performance.now();
    await duringBackup(server, (ended) => ended);
    return { value: (performance.now() - started) / 1000 };
  },
};

const backupPause = longestWrite((server) => duringBackup(server, whileItLasts));
const snapshotPause = longestWrite((server) => server.snapshot());
const pausedByBackup = probe(ours('filled'), backupPause);
const PAUSES = [
  { title: 'live backup, 1 TiB filled: longest write', ours: pausedByBackup, peers: [], limit: 100 },
  {
    title: 'live backup, 1 TiB filled: longest write, beside QEMU',
    ours: pausedByBackup,
    peers: [probe(qemu('filled'), backupPause)],
  },
  {
    title: 'live snapshot, 1 TiB filled: longest write',
    ours: probe(ours('filled'), snapshotPause),
    peers: [],
    limit: 100,
  },
];

const RATES = [
  ['4 KiB random writes', 'IOPS', '--rw=randwrite --bs=4k'],
  ['1 MiB writes', 'MiB/s', '--rw=write --bs=1m'],
].flatMap(([writes, unit, options]) => {
  const [copying, alone] = [writeRate(unit, options, true), writeRate(unit, options, false)];
  const [title, measured] = [`live backup: ${writes}`, probe(ours('data'), copying)];
  return [
    { title, ours: measured, peers: [probe({ ...ours('data'), name: 'no backup' }, alone)], target: 0.5 },
    { title: `${title}, beside QEMU`, ours: measured, peers: [probe(qemu('data'), copying)] },
  ];
});

export const LIVE = [
  ...PAUSES,
  ...RATES,
  {
    title: 'live backup: 1 GiB, with an idle guest',
    ours: probe(ours('data'), backupTime),
    peers: [probe(qemu('data'), backupTime)],
  },
];
