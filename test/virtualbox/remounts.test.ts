// A hypervisor keeps snapshots and sizes of a disk where vdmount cannot see them. These need no VirtualBox.
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { put } from '../support/containers.js';
import { noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { qemuImg, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';

/** An overlay that has been mounted, and holds nothing. */
async function mountedOnce() {
  const at = scratch();
  const [base, overlay] = [put(at('pc.raw'), noise(MiB)), at('top.qcow2')];
  const visit = (...args) =>
    mount(['--overlay', overlay, ...args, base], at('mnt')).then(({ unmount }) => unmount());
  await visit('--out', 'vdi');
  return { at, base, overlay, visit };
}

test('an empty overlay takes a replaced base unasked only where the view has no UUID', async () => {
  const { base, overlay, visit } = await mountedOnce();
  put(base, noise(MiB, 2));
  for (const view of ['vdi', 'vhd', 'vmdk'])
    await expect(visit('--out', view)).rejects.toThrow(/other content.*rebase -u --accept-base/);
  await vdmountOk('rebase', '-u', '--accept-base', overlay);
  await visit('--out', 'vdi');
  put(base, noise(MiB, 3));
  await visit('--out', 'raw');
});

test('resize has a step for VirtualBox if the image grows, and has been mounted', async () => {
  const { at, overlay } = await mountedOnce();
  expect(await vdmountOk('resize', overlay, '2M')).toMatch(/^Image resized.\n.*\n +VBoxManage list hdds\n$/);
  expect(await vdmountOk('resize', overlay, '2M')).toBe('Image resized.\n');
  await qemuImg('create', '-f', 'qcow2', at('new.qcow2'), '1M');
  expect(await vdmountOk('resize', at('new.qcow2'), '2M')).toBe('Image resized.\n');
});
