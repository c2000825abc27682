// Images of many kinds, made by QEMU, for the commands whose answers must be qemu-img's.
import { expect } from 'vitest';
import { attempt, run } from '../support/run.js';
import { vdmount } from './in-process.js';

const SCRIPT = `
  new() { name=$1; shift; qemu-img create -q -f qcow2 "$@" $name; }
  io() { name=$1; shift; for command; do echo "$command"; done | qemu-io -t unsafe -f \${name##*.} $name; }
  scribble() { io $1 'w -P 1 0 192k' 'w -z 64k 64k' 'w -z 512k 128k' 'w -P 2 1030k 3k' 'w -P 0 2M 64k' 'w -P 3 2900k 100k'; }
  mkdir below
  truncate -s 3M below/sparse.raw; io below/sparse.raw 'w -P 7 1M 8k' 'w -P 8 2500k 300k'
  new below/short.qcow2 -b sparse.raw -F raw -o size=2M; io below/short.qcow2 'w -P 9 1500k 200k' 'w -z 1M 4k'
  new chain.qcow2 -b below/short.qcow2 -F qcow2 -o size=5M; scribble chain.qcow2
  new old.qcow2 -o size=3M,compat=0.10,cluster_size=512; scribble old.qcow2
  new extended.qcow2 -o size=3M,extended_l2=on,lazy_refcounts=on,refcount_bits=4; scribble extended.qcow2
  new subclusters.qcow2 -b below/sparse.raw -F raw -o extended_l2=on; scribble subclusters.qcow2
  new external.qcow2 -o size=3M,data_file=external.data; scribble external.qcow2
  new metadata.qcow2 -o size=8M,preallocation=metadata; io metadata.qcow2 'w -P 5 1M 64k'
  qemu-img convert -c -O qcow2 -o compression_type=zstd chain.qcow2 packed.qcow2; io packed.qcow2 'w -P 4 0 4k'
  new history.qcow2 -o size=3M; scribble history.qcow2
  qemu-img snapshot -c 2 history.qcow2; io history.qcow2 'w -P 6 1500k 300k'
  qemu-img snapshot -c second history.qcow2
  qemu-img bitmap --add history.qcow2 daily; qemu-img bitmap --add --disable -g 512 history.qcow2 'off é'
  io history.qcow2 'w -P 6 2500k 1k'
  to() { qemu-img convert -O \${1##*.} -o $2 chain.qcow2 $1; }
  to dynamic.vdi static=off; to static.vdi static=on; to dynamic.vpc force_size=on; to dynamic.vhdx block_size=1M
  to sparse.vmdk subformat=monolithicSparse; to flat.vmdk subformat=monolithicFlat; to stream.vmdk subformat=streamOptimized
  qemu-img create -q -f vmdk -b sparse.vmdk -F vmdk delta.vmdk; io delta.vmdk 'w -P 1 3M 64k'
  # Space that QEMU reserved without writing it is a hole or not by what the page cache holds. A copy has none.
  copy() { how=$1; shift; mkdir copies; cp --parents --sparse=$how "$@" copies; cp -lrf copies/. .; rm -r copies; }
  copy never *.qcow2 below/short.qcow2 external.data
  copy always metadata.qcow2 static.vdi flat-flat.vmdk below/sparse.raw
`;

export const KINDS = [
  ...[
    'below/sparse.raw',
    'chain.qcow2',
    'old.qcow2',
    'extended.qcow2',
    'subclusters.qcow2',
    'external.qcow2',
  ],
  ...['metadata.qcow2', 'packed.qcow2', 'history.qcow2', 'dynamic.vdi', 'static.vdi', 'dynamic.vpc'],
  ...['sparse.vmdk', 'flat.vmdk', 'stream.vmdk', 'delta.vmdk'],
];

/** Makes KINDS, and dynamic.vhdx, in the scratch folder. */
export async function makeKinds(at) {
  await run('sh', ['-ec', SCRIPT], { cwd: at() });
}

/** Runs one command line with both programs. */
export async function both(at, args) {
  const [ours, theirs] = await Promise.all([
    vdmount(args, { cwd: at() }),
    attempt('qemu-img', args, { cwd: at() }),
  ]);
  return { ours, theirs };
}

/** Runs a command in the scratch folder, where it must succeed, and returns what it printed. */
export async function succeed(at, ...args) {
  const { code, stdout, stderr } = await vdmount(args, { cwd: at() });
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

/** QEMU 8.0 added `children` to info, and 8.2 `compressed` to map. */
const NEWER_FIELDS = { info: 'children', map: 'compressed' };

export async function expectSameJson(at, command, ...args) {
  const theirs = await run('qemu-img', [command, '--output=json', ...args], { cwd: at() });
  const ours = await succeed(at, command, '--output=json', ...args);
  const newer = NEWER_FIELDS[command];
  // `contents` is our own, and the hint is the host file system's.
  const unshared = ['contents', 'extent-size-hint', theirs.includes(`"${newer}"`) ? undefined : newer];
  const parse = (text) => JSON.parse(text, (key, value) => (unshared.includes(key) ? undefined : value));
  expect.soft(parse(ours), args.join(' ')).toEqual(parse(theirs));
}

export async function expectRefusal(at, args, pattern, code = 1) {
  const result = await vdmount(args, { cwd: at() });
  expect(result.stderr, args.join(' ')).toMatch(pattern);
  expect(result.code, args.join(' ')).toBe(code);
}
