// For each page with commands: what the reader starts with, and what the page promises.
import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { NOTE_OFFSET, noteAfter } from '../../examples/support/guest.js';
import { expectBytes } from '../support/data.js';
import { qemuImg } from '../support/run.js';
import * as input from './inputs.js';

export interface Page {
  /** By the names that the page uses: a path in the reader's folder, or a URL. */
  inputs?: Record<string, input.Input>;
  /** Files that a mount must have shown. */
  shows?: string[];
  /** What the commands must print, in this order. */
  prints?: string[];
  /** What must appear on standard error. No other line may. */
  warns?: RegExp;
  /** All that is new in the folder afterwards. */
  leaves: string[];
  /** Inputs that the page says it changes. */
  changes?: string[];
  check?: (at: (name: string) => string) => unknown;
}

const WIN98 = { 'https://archive.example/win98.raw': input.raw };
const BASE_QCOW2 = { 'https://archive.example/disks/base.qcow2': input.qcow2 };
const BASE_E01 = { 's3://archive/disks/base.E01': input.e01 };
const EVIDENCE = { 'evidence.E01': input.e01 };
const VERIFIED = 'Verified: the data matches every stored hash';

/** The disk in an image, as QEMU reads it. */
async function diskIn(path) {
  await qemuImg('convert', path, `${path}.seen`);
  return readFileSync(`${path}.seen`);
}

const firstLineIn = async (path) => (await diskIn(path)).toString('latin1', 0, 16).split('\n')[0];

function expectAuditTrail(at) {
  const lines = readFileSync(at('case.jsonl'), 'utf8').trim().split('\n');
  expect(lines.map((line) => JSON.parse(line).event)).toEqual(['mount', 'unmount']);
}

export const PROMISES: Record<string, Page> = {
  'README.md': {
    inputs: { ...EVIDENCE, ...WIN98 },
    shows: ['mnt/win98.vdi'],
    prints: ['evidence.dd\nevidence.info', VERIFIED, 'LETTER.TXT'],
    leaves: ['mnt', 'changes.qcow2', 'case.jsonl'],
    check: expectAuditTrail,
  },
  'docs/bridge.md': {
    inputs: { 'secret.qcow2': input.encrypted, 'passphrase.txt': input.passphrase },
    prints: ['secret.dd'],
    leaves: ['mnt'],
  },
  'docs/caching.md': {
    inputs: { ...WIN98, ...BASE_QCOW2 },
    shows: ['mnt/win98.vdi', 'mnt/base.dd'],
    prints: ['serving', 'local'],
    leaves: ['mnt', 'cache', 'changes.qcow2', 'boot.profile'],
    check: (at) =>
      expect(readFileSync(at('boot.profile'), 'utf8')).toMatch(
        new RegExp(`^vdmount-profile 1\nfile ${input.DISK_SIZE} win98.raw\n(\\d+ \\d+\n)+$`),
      ),
  },
  'docs/commands.md': {
    inputs: { ...EVIDENCE, 'disk.qcow2': input.qcow2 },
    prints: ['└─ evidence.E01', 'Images are identical'],
    leaves: ['changes.qcow2', 'final.qcow2', 'full.qcow2', 'monday.qcow2'],
    changes: ['disk.qcow2'],
    async check(at) {
      for (const name of ['final.qcow2', 'monday.qcow2'])
        expectBytes(await diskIn(at(name)), await input.raw(), name);
    },
  },
  'docs/examiners.md': {
    inputs: EVIDENCE,
    shows: ['mnt/evidence.dd', 'mnt/volumes', 'mnt/evidence.vdi'],
    prints: [VERIFIED, 'FAT12', 'LETTER.TXT'],
    leaves: ['mnt', 'case.jsonl', 'boot.qcow2'],
    check: expectAuditTrail,
  },
  'docs/fuse.md': {
    inputs: { 'disk.raw': input.raw },
    prints: ['-rw-rw----', ' 64055 ', 'disk.dd'],
    leaves: ['mnt', 'changes.qcow2'],
  },
  'docs/install.md': { prints: ['fusermount3'], leaves: [] },
  'docs/live.md': {
    prints: ['tuesday\n', 'before-update'],

    leaves: [
      ...['base.raw', 'vm', 'work.qcow2', 'monday.qcow2', 'tuesday.qcow2', 'wednesday.qcow2'],
      ...['work-before-restore.qcow2', 'before-update.vdi', 'derivative.qcow2', 'changes.qcow2'],
      ...['data', 'data.qcow2', 'vm-1.qcow2', 'vm-2.qcow2', 'data-1.qcow2', 'data-2.qcow2'],
    ],
    async check(at) {
      expect(await firstLineIn(at('monday.qcow2'))).toBe('monday');
      for (const name of [
        'tuesday.qcow2',
        'before-update.vdi',
        'derivative.qcow2',
        'changes.qcow2',
        'vm-2.qcow2',
      ])
        expect(await firstLineIn(at(name)), name).toBe('tuesday');
    },
  },
  'docs/overlays.md': {
    inputs: { 'base.raw': input.raw },
    prints: ['hello\n', 'moved.raw'],
    leaves: ['mnt', 'changes.qcow2', 'moved.raw'],
    async check(at) {
      expect(await qemuImg('info', at('changes.qcow2'))).toContain('backing file: moved.raw');
      expect(await firstLineIn(at('changes.qcow2'))).toBe('hello');
    },
  },
  'docs/packaged.md': {
    inputs: { 'disk.raw.xz': input.xz, 'evidence.zip': input.zip },
    prints: ['disk.vdi', 'xz+raw', 'zip+raw', 'disk.raw'],
    leaves: ['mnt', 'changes.qcow2', 'copy.raw'],
    check: async (at) => expectBytes(readFileSync(at('copy.raw')), await input.raw()),
  },
  'docs/qemu.md': {
    inputs: WIN98,
    prints: ['guest: booted from the archive', `guest: wrote ${noteAfter(1)}`],
    leaves: ['mnt', 'changes.qcow2', 'standalone.qcow2'],
    check: async (at) =>
      expect((await diskIn(at('standalone.qcow2'))).indexOf(noteAfter(1))).toBe(NOTE_OFFSET),
  },
  'docs/remote.md': {
    inputs: { ...WIN98, ...BASE_QCOW2, ...BASE_E01 },
    shows: ['mnt/base.vdi', 'mnt/base.dd', 'mnt/win98.dd', 'mnt/mine.dd'],
    leaves: ['mnt', 'mine.qcow2', 'cache', 'auth'],
  },
  'docs/scale.md': {
    inputs: BASE_E01,
    shows: ['desk1/base.vdi', 'desk2/base.vdi'],
    prints: ['desk1', 'desk2', 'on the base base.E01'],
    leaves: ['cache', 'desk1', 'desk2', 'desk2.qcow2'],
  },
  'docs/virtualbox.md': {
    inputs: {
      'https://archive.example/disks/pc.qcow2': input.qcow2,
      'https://archive.example/objects/17.iso': input.cd,
      'https://archive.example/objects/18.img': input.floppy,
    },
    shows: ['mnt/system.vdi', 'cd/object.iso', 'floppy/object.img', 'room/system.vdi'],
    leaves: ['mnt', 'changes.qcow2', 'cd', 'floppy', 'room'],
    async check(at) {
      const info = JSON.parse(await qemuImg('info', '--output=json', at('changes.qcow2')));
      expect(info['virtual-size']).toBe(input.DISK_SIZE + 2 ** 30);
    },
  },
  'docs/xmount.md': {
    inputs: { 'case.E01': input.e01 },
    prints: ['case.info\ncase.vdi'],
    leaves: ['mnt', 'case.cache'],
  },
  'docs/formats/cue.md': {
    inputs: { 'game.cue': input.cue, 'game.bin': input.bin },
    shows: ['cd/game.iso'],
    leaves: ['cd', 'game.iso'],
    check: async (at) => expectBytes(readFileSync(at('game.iso')), await input.cd()),
  },
  'docs/formats/dmg.md': {
    inputs: {
      'installer.dmg': input.appleImage,
      'https://archive.example/backup.sparsebundle': input.appleBundle,
    },
    shows: ['mnt/installer.dd', 'mnt/backup.dd'],
    prints: [VERIFIED],
    leaves: ['mnt', 'changes.qcow2'],
  },
  'docs/formats/ewf.md': {
    inputs: EVIDENCE,
    prints: [VERIFIED, 'evidence.dd'],
    leaves: ['mnt', 'case.jsonl'],
    check: expectAuditTrail,
  },
  'docs/formats/parallels.md': {
    inputs: { 'Windows.pvm/harddisk.hdd': input.parallels },
    shows: ['mnt/harddisk.dd'],
    prints: ['00000001-0000-0000-0000-000000000000'],
    leaves: ['mnt', 'changes.qcow2'],
  },
  'docs/formats/vdi.md': {
    inputs: { 'Snapshots/{0c2f6f1e-8b3a-4f57-9d0e-5a1b7c9e2d44}.vdi': input.vdi },
    shows: ['mnt/disk.dd'],
    leaves: ['mnt'],
  },
};
