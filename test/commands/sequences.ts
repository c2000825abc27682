// Random commands and writes on one file, by vdmount and QEMU in turn, against a plain array.
import { writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { diskLike, expectBytes, expectImage, noise, random } from '../support/data.js';
import { mount } from '../support/mount.js';
import { expectQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vdmountOk } from './in-process.js';

export async function randomSequence(seed, steps) {
  const at = scratch('/dev/shm');
  const next = random(seed);
  let model = diskLike(2 ** 20, seed);
  const path = await overlayOn(
    at,
    model,
    ['cluster_size=4k', 'cluster_size=64k', 'extended_l2=on'][seed % 3],
  );
  const snapshots = new Map();
  let [hasBase, backups, previous] = [true, 0, undefined];
  await qemuImg('bitmap', '--add', path, 'b');

  // Each returns false where it does not apply. A rebase, or QEMU's commit, would change the snapshots.
  const ACTIONS = {
    async write(_, ours) {
      const mounted =
        ours && (await mount(['--writable', ...(next(2) ? ['--writeback'] : []), path], at('mnt')));
      for (let turn = 0; turn < 4; turn++) {
        const offset = next(model.length);
        const length = 1 + next(Math.min(150_000, model.length - offset));
        const byte = next(3) && next(256);
        model.fill(byte, offset, offset + length);
        if (ours && byte) {
          const file = await open(mounted.path('top.dd'), 'r+');
          await file.write(model, offset, length, offset).finally(() => file.close());
        } else {
          const command = `write ${byte ? `-P ${byte}` : '-z -u'} ${offset} ${length}`;
          await qemuIo(ours ? mounted.path('top.dd') : path, ours ? 'raw' : 'qcow2', command);
        }
      }
      if (ours) await mounted.unmount();
    },
    async snapshot(tool) {
      const name = `s${next(2 ** 30)}`;
      await tool('snapshot', '-c', name, path);
      snapshots.set(name, Buffer.from(model));
    },
    async apply(tool, ours) {
      const name = [...snapshots.keys()][next(snapshots.size || 1)];
      if (!name || (!ours && snapshots.get(name).length !== model.length)) return false;
      // QEMU applies no snapshot to an image that has a bitmap.
      if (!ours) await tool('bitmap', '--remove', path, 'b');
      await tool('snapshot', '-a', name, path);
      if (!ours) await tool('bitmap', '--add', path, 'b');
      model = Buffer.from(snapshots.get(name));
      if (!ours) previous = undefined;
    },
    async remove(tool) {
      const [name] = snapshots.keys();
      if (!name) return false;
      await tool('snapshot', '-d', name, path);
      snapshots.delete(name);
    },
    async resize(tool, ours) {
      // QEMU 7.2 leaves the rest of a last partial cluster as it was, so it gets whole ones.
      if (!ours && (model.length % 65536 !== 0 || snapshots.size > 0)) return false;
      const size = ours && next(2) ? 512 * (200 + next(4000)) : 65536 * (2 + next(30));
      await tool('resize', '--shrink', path, size);
      model = Buffer.concat([model], size);
      if (!ours) previous = undefined;
    },
    async rebase(tool, ours) {
      if (!ours && snapshots.size > 0) return false;
      const name = next(4) ? `base${next(2 ** 30)}.raw` : '';
      if (name)
        writeFileSync(
          at(name),
          Buffer.concat([model.subarray(0, 512 * next(1000)), noise(512 * (1 + next(2000)))]),
        );
      await tool('rebase', '-b', name, ...(name ? ['-F', 'raw'] : []), path);
      hasBase = name !== '';
    },
    async commit(tool, ours) {
      if (!hasBase || (!ours && snapshots.size > 0)) return false;
      await tool('commit', path);
      // QEMU's commit changes the base behind our record of it.
      if (!ours) await vdmountOk('rebase', '-u', '--accept-base', path);
    },
    amend: (tool) => tool('amend', '-o', `lazy_refcounts=${next(2) ? 'on' : 'off'}`, path),
    // QEMU 7.2 drops the snapshots when it repairs an image that has a bitmap.
    repair: (tool, ours) => (ours || snapshots.size === 0) && tool('check', '-r', 'all', path),
    async backup(tool, ours) {
      if (!ours) return false;
      const name = `backup${backups++}.qcow2`;
      await tool('backup', '--bitmap', 'b', ...(previous ? ['-b', previous] : []), path, at(name));
      await expectQcow2(at((previous = name)), model);
    },
  };

  const names = [...Object.keys(ACTIONS), 'write', 'write', 'remove'];
  const done = [];
  while (done.length < steps) {
    const [name, ours] = [names[next(names.length)], done.length % 2 === 0];
    try {
      if ((await ACTIONS[name](ours ? vdmountOk : qemuImg, ours)) === false) continue;
      await expectQcow2(path, model);
    } catch (error) {
      throw new Error(`${ours ? 'our' : "QEMU's"} ${name} after ${done.join(', ')}: ${error.message}`, {
        cause: error,
      });
    }
    done.push(name);
  }
  await expectImage(path, model);
  for (const [name, content] of snapshots) {
    expectBytes(
      (await qemuRead(path, '-l', name)).subarray(0, Math.min(content.length, model.length)),
      content.subarray(0, model.length),
      name,
    );
    await expectImage(path, content, { snapshot: name });
  }
}
