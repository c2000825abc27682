// For each page with commands: what the reader starts with, and what the page promises.
import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { NOTE_OFFSET, noteAfter } from '../../examples/support/guest.js';
import { expectBytes } from '../support/data.js';
import { qemuImg, run } from '../support/run.js';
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
  /** `at` gives a path in the reader's folder, and `placeOf` also that of a URL's file. */
  check?: (at: (name: string) => string, placeOf: (name: string) => string) => unknown;
}

const WIN98 = { 'https://archive.example/win98.raw': input.raw };
const EVIDENCE = { 'evidence.E01': input.e01 };
const VERIFIED = 'Verified: the data matches every stored hash';

/** The disk in an image, as QEMU reads it. */
async function diskIn(path) {
  await qemuImg('convert', path, `${path}.seen`);
  return readFileSync(`${path}.seen`);
}

const firstLineIn = async (path) => (await diskIn(path)).toString('latin1', 0, 16).split('\n')[0];

export const PROMISES: Record<string, Page> = {
  'README.md': {
    inputs: { ...EVIDENCE, ...WIN98 },
    prints: ['evidence.dd\nevidence.info', 'win98.vdi'],
    leaves: ['mnt', 'changes.qcow2'],
  },
  'docs/bridge.md': {
    inputs: { 'secret.qcow2': input.encrypted, 'passphrase.txt': input.passphrase },
    prints: ['secret.dd'],
    leaves: ['mnt'],
  },
  'docs/caching.md': { inputs: WIN98, shows: ['mnt/win98.dd'], leaves: ['mnt', 'cache'] },
  'docs/commands.md': {
    inputs: EVIDENCE,
    prints: ['└─ evidence.E01', 'Images are identical'],
    leaves: ['changes.qcow2', 'final.qcow2'],
    check: async (at) => expectBytes(await diskIn(at('final.qcow2')), await input.raw()),
  },
  'docs/examiners.md': {
    inputs: EVIDENCE,
    shows: ['mnt/evidence.dd', 'mnt/volumes'],
    prints: [VERIFIED, 'FAT12', 'LETTER.TXT', VERIFIED],
    leaves: ['mnt', 'case.jsonl', 'exhibit.E01', 'report.json'],
    async check(at) {
      const lines = readFileSync(at('case.jsonl'), 'utf8').trim().split('\n');
      expect(lines.map((line) => JSON.parse(line).event).join(' ')).toBe(
        'begin verify mount unmount begin convert',
      );
      expect(JSON.parse(readFileSync(at('report.json'), 'utf8')).target.format).toBe('ewf');
      expect(await run('fls', [at('exhibit.E01')])).toContain('LETTER.TXT');
    },
  },
  'docs/fuse.md': {
    inputs: { 'disk.raw': input.raw },
    prints: ['-rw-rw----', ' 64055 ', 'disk.dd'],
    leaves: ['mnt', 'changes.qcow2'],
  },
  'docs/install.md': { prints: ['fusermount3'], leaves: [] },
  'docs/live.md': {
    inputs: { 'base.raw': input.raw },
    leaves: [
      ...['vm', 'work.qcow2', 'monday.qcow2', 'tuesday.qcow2', 'work-before-restore.qcow2'],
      ...['before-update.vdi', 'data', 'data.qcow2', 'vm-3.qcow2', 'data-1.qcow2'],
    ],
    async check(at) {
      for (const name of ['monday.qcow2', 'data-1.qcow2'])
        expectBytes(await diskIn(at(name)), await input.raw(), name);
      for (const name of ['tuesday.qcow2', 'before-update.vdi', 'vm-3.qcow2', 'work.qcow2'])
        expect(await firstLineIn(at(name)), name).toBe('tuesday');
    },
  },
  'docs/media.md': {
    inputs: { 'game.zip': input.floppies },
    shows: ['mnt/disk1.img', 'mnt/disk2.img', 'mnt/game.info'],
    prints: ['No files'],
    leaves: ['mnt', 'saves', 'copy.img'],
  },
  'docs/nbd.md': {
    inputs: EVIDENCE,
    prints: ['nbd+unix:///?socket=', 'file format: raw', 'nbds://127.0.0.1:'],
    leaves: ['changes.qcow2', 'copy.raw', 'keys.psk'],
    check: async (at) => expectBytes(readFileSync(at('copy.raw')), await input.raw()),
  },
  'docs/overlays.md': {
    inputs: { 'base.raw': input.raw },
    prints: ['hello\n'],
    leaves: ['mnt', 'changes.qcow2', 'moved.raw'],
    async check(at) {
      expect(await qemuImg('info', at('changes.qcow2'))).toContain('backing file: moved.raw');
      expect(await firstLineIn(at('changes.qcow2'))).toBe('hello');
    },
  },
  'docs/packaged.md': {
    inputs: { 'disk.raw.xz': input.xz, 'evidence.zip': input.zip },
    prints: ['xz+raw'],
    leaves: ['copy.raw'],
    check: async (at) => expectBytes(readFileSync(at('copy.raw')), await input.raw()),
  },
  'docs/reading-room.md': {
    inputs: {
      'win98.raw': input.raw,
      'https://archive.example/office-cds.zip': input.discs,
      'https://archive.example/game.zip': input.floppies,
    },
    shows: ['floppies/disk1.img', 'floppies/disk2.img'],
    prints: [
      ...[`guest: wrote ${noteAfter(1)}`, 'guest: the CD is DISC1', 'on the base win98.qcow2'],
      ...[`guest: wrote ${noteAfter(2)}`, 'guest: the CD is DISC2'],
    ],
    leaves: ['win98.qcow2', 'desk', 'discs', 'office.qcow2', 'office.qcow2.profile', 'cache', 'floppies'],
    async check(at, placeOf) {
      const published = placeOf('https://archive.example/office.qcow2');
      expect((await diskIn(published)).indexOf(noteAfter(1))).toBe(NOTE_OFFSET);
      expect(readFileSync(`${published}.profile`, 'utf8')).toMatch(/^file \d+ win98.qcow2\n\d+ \d+$/m);
    },
  },
  'docs/service.md': {
    inputs: { '/srv/images/win98.raw': input.raw, '/etc/vdmount': async () => ({ 'other.conf': '' }) },
    shows: ['/mnt/win98/win98.vdi'],
    prints: ['serving'],
    leaves: ['mnt', 'var'],
  },
  'docs/status.md': {
    inputs: { 'disk.raw': input.raw },
    prints: ['vdmount_healthy{', '} 1', 'vdmount_overlay_limit_bytes{', '} 2147483648'],
    leaves: ['mnt'],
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
    leaves: ['cd'],
  },
};
