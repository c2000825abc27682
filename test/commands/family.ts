// Random commands on a family of overlays that share one base, against plain arrays. An overlay
// shows its model, in silence, or is refused.
import { copyFileSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { silentLog } from '../../src/base/report.js';
import { openImage } from '../../src/index.js';
import { openDisks } from '../../src/exports/index.js';
import { withSession } from '../../src/open/session.js';
import { expectBytes, noise, random, readRange } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { mount } from '../support/mount.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vdmount, vdmountOk } from './in-process.js';

const KiB = 1024;
const OFFSET = 4 * KiB;

/** Writes as a mount with --overlay does, without the kernel. */
export function writeOverlay(overlay, image, data, offset, given = {}) {
  const options = { ...given, overlay };
  return withSession(options, async (session) => {
    const { top, confirm } = await openDisks(session, { image, options });
    await confirm();
    await top.disk.write(data, offset);
  });
}

/** Runs the command that a refusal ends with, as a shell would, in another folder. */
export async function followAdvice({ stderr }) {
  const words = await run('sh', ['-c', `printf '%s\\n' ${/with: vdmount (.*)$/m.exec(stderr)[1]}`]);
  expect(await vdmount(words.slice(0, -1).split('\n'), { cwd: '/' })).toMatchObject({ code: 0, stderr: '' });
}

/** What an image shows, or nothing if it is refused. */
async function shown(path, options = {}) {
  const log = { ...silentLog, warn: (_, message) => expect.unreachable(message) };
  const image = await openImage(path, { ...options, log }).catch((error) => {
    if (error.code !== 'ESTALE') throw error;
  });
  return image && readRange(image).finally(() => image.close());
}

/** Each makes the base in `at('0')`, and returns its file's name. */
const BASES = {
  raw: (at, bytes) => (writeFileSync(at('0/base.raw'), bytes), 'base.raw'),
  offset: (at, bytes) => BASES.raw(at, Buffer.concat([noise(OFFSET), bytes])),
  async qcow2(at, bytes) {
    await qemuImg('convert', '-O', 'qcow2', at('0', BASES.raw(at, bytes)), at('0/base.qcow2'));
    return 'base.qcow2';
  },
  ewf: async (at, bytes) => (await acquire(at, '0/base', bytes, '-S', '100MiB'), 'base.E01'),
};

export const BASE_KINDS = Object.keys(BASES);

/** `realMounts` is how many of the writes go through a real mount. */
export async function randomFamily({ kind, seed, steps, size, realMounts }) {
  const at = scratch('/dev/shm');
  const next = random(seed);
  const pick = (list) => list[next(list.length)];
  let original = Buffer.concat([noise(64 * KiB, seed)], size);
  let count = 0;
  mkdirSync(at('0'));
  const name = await BASES[kind](at, original);
  let base = at('0', name);
  const image = () =>
    kind === 'offset' ? { inputs: [{ format: 'raw', files: [base] }], offset: OFFSET } : base;
  /** `stale` says that a commit or a stranger has changed the base beneath it, and `alone` that it has left the family. */
  const family = [];

  async function expectModel({ path, model, stale, snapshot }) {
    const bytes = await shown(path);
    if (!stale) expect(bytes, `${path} is refused`).toBeDefined();
    if (bytes) expectBytes(bytes, model, path);
    if (bytes && snapshot)
      expectBytes(await shown(path, { snapshot: 's' }), snapshot, `the snapshot of ${path}`);
  }

  /** The user accepts the base, and the overlay then stands for whatever it shows on that. */
  async function adopt(member, refusal) {
    expect(member.stale, refusal.stderr).toBe(true);
    await followAdvice(refusal);
    const snapshot = member.snapshot && (await shown(member.path, { snapshot: 's' }));
    Object.assign(member, { model: await shown(member.path), snapshot, stale: false, unnoted: true });
  }

  async function relocate(move) {
    const folder = at(String(++count));
    mkdirSync(folder);
    move(base, (base = `${folder}/${name}`));
    for (const member of family.filter(({ alone }) => !alone)) {
      if (!member.stale && move === renameSync)
        expectBytes(await shown(member.path, { parent: [base] }), member.model);
      const result = await vdmount(['rebase', '-u', '-b', base, member.path]);
      if (result.code === 0) expect(result.stderr).toBe('');
      else await adopt(member, result);
    }
  }

  // Each returns false where it does not apply.
  const ACTIONS = {
    async create() {
      const path = at(`overlay${++count}.qcow2`);
      if (kind === 'offset' || next(2)) await writeOverlay(path, image(), original.subarray(0, 1), 0);
      else await vdmountOk('create', '-b', base, path);
      await vdmountOk('bitmap', '--add', path, 'b');
      family.push({ path, model: Buffer.from(original), backups: [] });
      if (family.length > 3) family.shift();
    },
    async write(member) {
      if (member.stale) return false;
      const [offset, length, byte] = [next(size - 100 * KiB), 1 + next(100 * KiB), 1 + next(255)];
      member.model.fill(byte, offset, offset + length);
      if (!member.alone && realMounts-- <= 0)
        return writeOverlay(member.path, image(), Buffer.alloc(length, byte), offset);
      const command = `write -P ${byte} ${offset} ${length}`;
      if (member.alone) return qemuIo(member.path, 'qcow2', command);
      const mounted = await mount(['--writable', '--name', 'disk', member.path], at('mnt'));
      await qemuIo(mounted.path('disk'), 'raw', command);
      await mounted.unmount();
    },
    async tamper() {
      if (kind === 'ewf' || next(2)) return false;
      const [offset, byte] = [next(size), 1 + next(255)];
      original = Buffer.from(original).fill(byte, offset, offset + 1);
      const start = kind === 'offset' ? OFFSET : 0;
      await qemuIo(base, kind === 'qcow2' ? kind : 'raw', `write -P ${byte} ${start + offset} 1`);
      for (const member of family) if (!member.alone) member.stale = true;
    },
    async accept(member) {
      const refused = await vdmount(['map', member.path]);
      if (refused.code === 0) return false;
      await adopt(member, refused);
    },
    move: () => relocate(renameSync),
    copy: () => relocate((from, to) => (copyFileSync(from, to), rmSync(from))),
    async rebase(member) {
      if (member.stale || next(2)) return false;
      const other = `other${++count}.raw`;
      writeFileSync(at(other), noise(200 * KiB, count));
      await vdmountOk('rebase', '-b', next(2) ? other : '', member.path);
      member.alone = true;
    },
    async commit(member) {
      if (member.alone) return false;
      const before = readFileSync(base);
      const { code, stderr } = await vdmount(['commit', ...(next(2) ? ['-d'] : []), member.path]);
      if (!member.stale && (kind === 'raw' || kind === 'qcow2'))
        expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
      if (code !== 0) return expectBytes(readFileSync(base), before, 'the base after a refusal');
      original = Buffer.from(member.model);
      expectBytes(await shown(base), original, 'the base');
      for (const other of family) if (!other.alone) other.stale = other !== member;
    },
    async snapshot(member) {
      if (member.stale) return false;
      await vdmountOk('snapshot', member.snapshot ? '-a' : '-c', 's', member.path);
      if (member.snapshot) member.model = Buffer.from(member.snapshot);
      else member.snapshot = Buffer.from(member.model);
    },
    async backup(member) {
      if (member.stale) return false;
      const last = member.backups.at(-1);
      const previous = next(3) ? last : pick([undefined, ...family.flatMap(({ backups }) => backups)]);
      const path = at(`backup${++count}.qcow2`);
      const { code, stderr } = await vdmount([
        'backup',
        '--bitmap',
        'b',
        ...(previous ? ['-b', previous.path] : []),
        member.path,
        path,
      ]);
      if (!previous || (previous === last && !member.unnoted))
        expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
      if (code !== 0) return expect(stderr).toContain('is not its last backup');
      member.backups.push({ path, model: Buffer.from(member.model) });
      member.unnoted = false;
      await expectModel(member.backups.at(-1));
    },
    async restore({ backups }) {
      if (backups.length === 0) return false;
      const { path, model } = pick(backups);
      await vdmountOk('convert', '--force', '-O', 'qcow2', path, at('restored.qcow2'));
      await expectModel({ path: at('restored.qcow2'), model });
    },
  };

  const names = [...Object.keys(ACTIONS), 'write', 'write', 'backup'];
  const done = [];
  while (done.length < steps) {
    const action = family.length < 2 ? 'create' : pick(names);
    const member = family.length > 0 ? pick(family) : undefined;
    try {
      if ((await ACTIONS[action](member)) === false) continue;
      for (const each of family) await expectModel(each);
    } catch (error) {
      throw new Error(`${action} on ${member?.path} after ${done.join(', ')}: ${error.message}`, {
        cause: error,
      });
    }
    done.push(action);
  }
}
