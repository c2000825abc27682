// A guest reads by cylinder, head and sector in Bochs, which takes its drive's geometry from the image.
import { readFileSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { put } from '../support/containers.js';
import { mount } from '../support/mount.js';
import { fixedVhd, numberedDisk } from '../support/old-disk.js';
import { attempt, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { printChs, withGuest } from './scripted-guest.js';

const GEOMETRY = [40, 8, 39];
const steps = [printChs(25, 3, 7)];
const RIGHT = `sector ${(25 * 8 + 3) * 39 + 6}\n`;

async function bochs(at, disk, drive) {
  // Bochs makes a lock file beside its disk.
  symlinkSync(disk, at('drive'));
  const settings = [
    'display_library: term',
    'memory: guest=4, host=4',
    'romimage: file=/usr/share/bochs/BIOS-bochs-legacy, options=fastboot',
    'vgaromimage: file=/usr/share/bochs/VGABIOS-lgpl-latest',
    'sound: driver=dummy',
    'speaker: enabled=0',
    `ata0-master: type=disk, path=drive, ${drive}`,
    'boot: disk',
    'com1: enabled=1, mode=file, dev=serial',
    'log: log',
  ];
  put(at('bochsrc'), `${settings.join('\n')}\n`);
  // Debian's build starts in its debugger.
  put(at('commands'), 'continue\nquit\n');
  const options = { cwd: at(), env: { TERM: 'vt100' }, timeout: 60_000, killSignal: 'SIGKILL' };
  await attempt('bochs', ['-q', '-f', 'bochsrc', '-rc', 'commands'], options);
  return readFileSync(at('serial'), 'utf8');
}

test.each([
  ["a VHD's footer", [], RIGHT],
  ['the partition table', [], RIGHT],
  ['--geometry', ['--geometry', '30/10/39'], `sector ${(25 * 10 + 3) * 39 + 6}\n`],
])('the VHD view has the geometry of %s', async (origin, options, printed) => {
  const at = scratch();
  const bytes = withGuest(await numberedDisk(at('raw'), GEOMETRY), steps);
  const image = origin.includes('VHD') ? fixedVhd(bytes.fill(0, 446, 510), GEOMETRY) : bytes;
  const mounted = await mount(['--out', 'vhd', '--ephemeral', ...options, put(at('old'), image)], at('mnt'));
  expect(await bochs(at, mounted.path('old.vhd'), 'mode=vpc')).toBe(printed);
});

test('a converted VHD has it too', async () => {
  const at = scratch();
  put(at('old'), withGuest(await numberedDisk(at('raw'), GEOMETRY), steps));
  await vdmountOk('convert', '-O', 'vpc', at('old'), at('new.vhd'));
  expect(await bochs(at, at('new.vhd'), 'mode=vpc')).toBe(RIGHT);
});

test('the .info file tells an emulator the geometry of the raw view', async () => {
  const at = scratch();
  put(at('old'), withGuest(await numberedDisk(at('raw'), GEOMETRY), steps));
  const mounted = await mount(['--ephemeral', at('old')], at('mnt'));
  const [, cylinders, heads, sectors] = /Geometry: (\d+)\/(\d+)\/(\d+)/.exec(
    readFileSync(mounted.path('old.info'), 'utf8'),
  );
  const drive = `mode=flat, cylinders=${cylinders}, heads=${heads}, spt=${sectors}`;
  expect(await bochs(at, mounted.path('old.dd'), drive)).toBe(RIGHT);
});
