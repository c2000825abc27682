// What is measured, against whom, and the targets.
import { existsSync, rmSync, statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { COMPRESSED } from './compressed.js';
import { FAR, urlOf } from './far.js';
import { image } from './images.js';
import { LIVE } from './live.js';
import { NBD } from './nbd.js';
import { NEAR } from './near.js';
import { ewfmount, passThrough, storageDaemon, vdmount, xmount } from './servers.js';
import { START } from './start.js';
import { MiB, run, timed, usageOf, VDMOUNT } from './tools.js';
import * as work from './work.js';
import { WINDOWS_VOLUMES } from './windows.js';
import { DEFAULT_WRITES, OTHER_WRITES } from './writes.js';

const { probe, directReads, bufferedReads, randomReads, row, writes } = work;

const named = (name) => () => image(name);
const node = (driver, source) => async () =>
  `driver=${driver},file.driver=file,file.filename=${await source()}`;
const exported = (driver, name) => storageDaemon(node(driver, named(name)));
const called = (name, contender) => ({ ...contender, name });

const headline = { headline: true };

const chain = vdmount(named('chain.qcow2'));
const qemuChain = [exported('qcow2', 'chain.qcow2')];
const LOCAL = [
  row('qcow2 chain: 1 MiB direct reads', directReads, chain, qemuChain, 3, headline),
  row('qcow2 chain: 1 MiB buffered reads', bufferedReads, chain, qemuChain, 2, headline),
  row('qcow2 chain: 4 KiB random reads, depth 1', randomReads(1), chain, qemuChain, 1.4, headline),
  row('qcow2 chain: 4 KiB random reads, depth 16', randomReads(16), chain, qemuChain, 2, headline),
  row(
    'compressed qcow2: sequential',
    bufferedReads,
    vdmount(named('compressed.qcow2')),
    [exported('qcow2', 'compressed.qcow2')],
    3,
    headline,
  ),
];

const onEvidence = (name) => [
  vdmount(named(name)),
  [xmount('aewf', named(name)), xmount('ewf', named(name)), ewfmount(named(name))],
];
const evidence = onEvidence('case.E01');
const cached = [
  vdmount(named('base.raw'), '--overlay', 'fresh.qcow2'),
  [xmount('raw', named('base.raw'), '--cache', 'fresh.cache')],
];
const XMOUNT = [
  row('EWF: sequential', bufferedReads, ...evidence, 2.5),
  row('EWF of mixed data: sequential', bufferedReads, ...onEvidence('mixed.E01'), 2.5, headline),
  row('EWF: 4 KiB random reads, depth 1', randomReads(1), ...evidence, 1.3, headline),
  row('EWF: 4 KiB random reads, depth 16', randomReads(16), ...evidence, 2),
  row('raw with an overlay: 1 MiB direct reads', directReads, ...cached, 2, headline),
  row('raw with an overlay: 4 KiB reads, depth 1', randomReads(1), ...cached, 1),
  row('raw with an overlay: 4 KiB reads, depth 16', randomReads(16), ...cached, 1.2),
  row('raw with an overlay: 1 MiB buffered writes', writes({ size: MiB }), ...cached, 1.2),
  row('raw with an overlay: 1 MiB direct writes', writes({ size: MiB, direct: true }), ...cached, 1.2),
  row('raw with an overlay: 4 KiB direct writes', writes({ size: 4096, direct: true }), ...cached, 1.2),
];

const VIEWS = ['vdi', 'vmdk', 'vhd'].map((view) =>
  row(
    `${view.toUpperCase()} view: 1 MiB direct reads`,
    directReads,
    vdmount(named('chain.qcow2'), '--out', view),
    [called('our raw view', chain)],
    0.95,
    // The two differ by less than one round does from the next.
    { repeats: 2 },
  ),
);

const DRIVERS = { vdi: 'vdi', vmdk: 'vmdk', vhd: 'vpc', vhdx: 'vhdx' };
const READERS = Object.entries(DRIVERS).flatMap(([format, driver]) => {
  const sides = [vdmount(named(`disk.${format}`)), [exported(driver, `disk.${format}`)]];
  return [
    row(`${format.toUpperCase()} reader: sequential`, bufferedReads, ...sides, 1),
    row(`${format.toUpperCase()} reader: 4 KiB, depth 1`, randomReads(1), ...sides, 1),
  ];
});

/** Removes what a command has made, and returns its length. */
function takeResult() {
  const made = ['result', 'result.E01'].find((name) => existsSync(name));
  const length = made && statSync(made).size;
  if (made) rmSync(made);
  return length;
}

const luks = [
  vdmount(named('disk.luks'), '--key-file', 'luks.key'),
  [
    storageDaemon(node('luks,key-secret=key', named('disk.luks')), undefined, [
      'secret,id=key,file=luks.key',
    ]),
  ],
];
const LUKS = [
  row('LUKS, AES-256-XTS: sequential', bufferedReads, ...luks, 2),
  row('LUKS, AES-256-XTS: 1 MiB direct reads', directReads, ...luks, 2),
];

/** `words` may hold an image's name, which is then made. */
function command(name, ...words) {
  return {
    name,
    unit: 's',
    async run() {
      for (const word of words) if (/^(large|small|case)\./.test(word)) await image(word);
      const result = await timed(...words);
      takeResult();
      await run('sync');
      return result;
    },
  };
}

function imageCommand(title, target, ours, theirs = ours) {
  return {
    title,
    target,
    ours: command('vdmount', ...VDMOUNT, ...ours),
    peers: [command('qemu-img', 'qemu-img', ...theirs)],
  };
}

/** `-t writeback` makes qemu-img sync the result, as vdmount always does. */
const converting = (title, target, ...words) =>
  imageCommand(
    title,
    target,
    ['convert', ...words, 'result'],
    ['convert', '-t', 'writeback', ...words, 'result'],
  );

function resultSize(name, ...words) {
  async function size() {
    await image('small.raw');
    await run(...words);
    return { value: takeResult() / MiB };
  }
  let once;
  return { name, unit: 'MiB', run: () => (once ??= size()) };
}

/** The time that it takes to compress small.raw, and the size that comes of it. `theirs` starts with the program. */
function compressing(title, ours, theirs) {
  const sides = (probeOf) => ({
    ours: probeOf('vdmount', ...VDMOUNT, 'convert', ...ours),
    peers: [probeOf(theirs[0], ...theirs)],
  });
  return [
    { title: `${title} 256 MiB`, target: 2, ...sides(command) },
    { title: `${title}: size of the result`, target: 1, ...sides(resultSize) },
  ];
}

function compressingAsQemu(title, ...flags) {
  const words = [...flags, 'small.raw', 'result'];
  return compressing(title, words, ['qemu-img', 'convert', '-t', 'writeback', ...words]);
}

/** A command on a fully mapped image, made anew each time so that its tables are cached and shared with no snapshot. */
function onMapped(...words) {
  const side = (name, ...program) => ({
    name,
    unit: 's',
    async run() {
      rmSync('mapped.qcow2.done', { force: true });
      return timed(...program, ...words, await image('mapped.qcow2'));
    },
  });
  const title = `${words.slice(0, 2).join(' ')}, 256 GiB fully mapped`;
  return { title, target: 1, ours: side('vdmount', ...VDMOUNT), peers: [side('qemu-img', 'qemu-img')] };
}

/** A command on result.qcow2, which `prepare` makes anew each time. qemu-img syncs what these commands write. */
function inPlace(title, prepare, ...words) {
  const side = (name, ...program) => ({
    name,
    unit: 's',
    async run() {
      await prepare(await image('mixed.raw'));
      await run('sync');
      const result = await timed(...program, ...words, 'result.qcow2');
      for (const made of ['result.qcow2', 'result.base']) rmSync(made, { force: true });
      await run('sync');
      return result;
    },
  });
  return { title, target: 1, ours: side('vdmount', ...VDMOUNT), peers: [side('qemu-img', 'qemu-img')] };
}

const emptyOverlayOn = (base) =>
  run('qemu-img', 'create', '-f', 'qcow2', '-b', base, '-F', 'raw', 'result.qcow2');

async function overlayThatHolds(content) {
  await run('qemu-img', 'create', '-f', 'qcow2', 'result.base', '1G');
  await run(
    'qemu-img',
    'convert',
    '-O',
    'qcow2',
    '-B',
    'result.base',
    '-F',
    'qcow2',
    content,
    'result.qcow2',
  );
}

const COMMANDS = [
  converting('convert 4 GiB, raw to qcow2', 1, '-O', 'qcow2', 'large.raw'),
  converting('convert 4 GiB, qcow2 to raw', 1, '-O', 'raw', 'large.qcow2'),
  imageCommand('compare 4 GiB', 1, ['compare', 'large.raw', 'large.qcow2']),
  inPlace('commit 1 GiB', overlayThatHolds, 'commit'),
  inPlace('rebase 1 GiB onto no base', emptyOverlayOn, 'rebase', '-b', ''),
  onMapped('snapshot', '-c', 'first'),
  onMapped('check'),
  onMapped('map', '--output=json'),
  ...compressingAsQemu('convert -c', '-c', '-O', 'qcow2'),
  ...compressingAsQemu('convert to streamOptimized', '-O', 'vmdk', '-o', 'subformat=streamOptimized'),
  ...compressing(
    'convert to E01',
    ['-O', 'ewf', 'small.raw', 'result.E01'],
    ['ewfacquire', ...'-u -q -c deflate:fast -f encase6 -d sha1 -t result small.raw'.split(' ')],
  ),
  {
    title: 'verify a 1 GiB E01, three digests',
    target: 1.5,
    ours: command('vdmount', ...VDMOUNT, 'verify', 'case.E01'),
    peers: [command('ewfverify', 'ewfverify', '-q', '-d', 'sha1,sha256', 'case.E01')],
  },
];

const peakMemory = {
  unit: 'MiB',
  run: async (server) => (await randomReads(16).run(server), { value: usageOf(server.pid).memory }),
};
const idleCpu = {
  unit: 'ms',
  async run(server) {
    await sleep(500);
    const before = usageOf(server.pid).cpu;
    await sleep(2000);
    return { value: 1000 * (usageOf(server.pid).cpu - before) };
  },
};
const COSTS = [
  ...START,
  row('peak memory, random reads all over 8 TiB', peakMemory, vdmount(named('huge.qcow2')), [], undefined, {
    limit: 150,
  }),
  row('CPU used in 2 s of idling', idleCpu, chain, [], undefined, { limit: 0 }),
];

const deep = [vdmount(named('deep.qcow2')), [exported('qcow2', 'deep.qcow2')]];
const portable = [vdmount(named('chain.qcow2'), '--transport', 'fuse-native'), qemuChain];
const bare = [vdmount(named('base.raw')), [passThrough(named('base.raw'))]];
const REPORTED = [
  row('cold page cache: sequential', work.cold(work.firstReads), chain, qemuChain),
  row('cold page cache: 4 KiB, depth 16', work.cold(work.firstRandomReads), chain, qemuChain, 1),
  ...Object.entries({ '20 overlays': deep, 'fuse-native': portable, 'plain raw': bare }).flatMap(
    ([title, sides]) => [
      row(`${title}: 1 MiB direct reads`, directReads, ...sides),
      row(`${title}: 4 KiB, depth 1`, randomReads(1), ...sides),
    ],
  ),
];

/** By the headings of docs/performance.md. Those in which no program gets a setting come first. */
export const SECTIONS = {
  'Writes, default against default': DEFAULT_WRITES,
  'Local reads': [...LOCAL, ...REPORTED, ...READERS, ...LUKS, ...VIEWS],
  'Beside xmount': XMOUNT,
  'Writes, with other settings': OTHER_WRITES,
  'Far away': FAR,
  'Near servers': NEAR,
  'Serving over NBD': NBD,
  'Compressed images': COMPRESSED,
  'Volumes of Windows': WINDOWS_VOLUMES,
  'Image commands': COMMANDS,
  'Copies of a running disk': LIVE,
  'Start-up and memory': COSTS,
};

/** A fast reader of wrong bytes would be no use, so QEMU first compares what we show with each image. */
export async function checkBytes() {
  const own = ['chain.qcow2', 'deep.qcow2', 'compressed.qcow2'].map((name) => [named(name), name]);
  const ofBase = [
    urlOf('base.raw'),
    named('case.E01'),
    ...Object.keys(DRIVERS).map((format) => named(`disk.${format}`)),
  ];
  for (const [source, expected] of [...own, ...ofBase.map((source) => [source, 'base.raw'])]) {
    const compare = async ({ file }) => run('qemu-img', 'compare', '-f', 'raw', file, await image(expected));
    await probe(vdmount(source), { run: compare }).run();
  }
}
