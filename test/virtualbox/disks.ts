// Disks for VirtualBox's guests, and what qemu-img finds on them afterwards.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { MiB, SECTOR } from '../../src/base/units.js';
import { withGuest } from '../boot/scripted-guest.js';
import { expectBytes, noise } from '../support/data.js';
import { mount } from '../support/mount.js';
import { qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { virtualBox } from './installation.js';

/** The sectors in a block of a VDI. */
export const BLOCK = MiB / SECTOR;

/** Noise in which every sector starts with its own number, as a line for the guest to print. */
export function labelledDisk(size) {
  const disk = noise(size);
  for (let sector = 0; sector < size / SECTOR; sector++) disk.write(`sector ${sector}\0`, sector * SECTOR);
  return disk.fill(0, 0, SECTOR);
}

/** Changes a model of the disk as the guest's `write` does, or its `trim` if there is no letter. */
export const fill = (disk, sector, count, letter = '\0') =>
  disk.fill(letter, sector * SECTOR, (sector + count) * SECTOR);

/** What the guest prints for a sector that it filled with a letter. */
export const filled = (letter) => letter.repeat(32);
export const lines = (...texts) => texts.map((text) => `${text}\n`).join('');

/** A VirtualBox, and pc.raw: `disk` with a guest that carries out `steps`. `model` starts as its bytes. */
export async function setUp(disk, steps) {
  const at = scratch();
  const model = withGuest(disk, steps);
  writeFileSync(at('pc.raw'), model);
  const overlay = at('changes.qcow2');
  async function expectImage(path, format, expected = model) {
    await qemuImg('convert', '-f', format, path, at('seen.raw'));
    expectBytes(readFileSync(at('seen.raw')), expected, path);
  }
  return {
    at,
    model,
    overlay,
    box: await virtualBox(at('virtualbox')),
    mountView: (view, ...more) =>
      mount(['--overlay', overlay, '--out', view, ...more, at('pc.raw')], at('mnt')),
    expectImage,
    async expectOverlay(expected = model) {
      expect(await qemuImg('check', overlay)).toContain('No errors were found');
      await expectImage(overlay, 'qcow2', expected);
    },
  };
}
