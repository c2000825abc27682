// CD images and AFF4 volumes.
import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { KiB } from '../../../src/base/units.js';
import { mappedVolume, splitSet, stripedSet } from '../../support/aff4.js';
import { audio, iso, nero, sheet, track } from '../../support/cd.js';
import { diskLike } from '../../support/data.js';
import { scratch } from '../../support/scratch.js';

const DISK = diskLike(48 * KiB);

function seed(name, share, files) {
  return { name, share, target: 'image', files, top: Object.keys(files)[0] };
}

export async function cue() {
  const later = track(await iso(scratch(), { file: 'text' }, '-C', '0,100'), 'MODE2/2352', { start: 100 });
  const disc = (tracks, ...parts) => ({
    'cd.cue': Buffer.from(sheet('cd.bin', tracks)),
    'cd.bin': Buffer.concat(parts),
  });
  return [
    seed(
      'a mixed-mode CD',
      15,
      disc(
        [
          ['MODE1/2352', 0],
          ['AUDIO', 26, 24],
        ],
        track(DISK),
        audio(4),
      ),
    ),
    seed(
      'an enhanced CD',
      10,
      disc(
        [
          ['AUDIO', 0],
          ['MODE2/2352', 2],
        ],
        audio(2),
        later,
      ),
    ),
    seed('Nero, disc at once', 5, { 'cd.nrg': nero([[['AUDIO', audio(1)]], [['MODE2/2352', later]]]) }),
    seed('Nero, track at once', 5, {
      'cd.nrg': nero([[['MODE1/2048', DISK]]], { version: 1, atOnce: 'track' }),
    }),
    seed('two sessions without a sheet', 5, { 'cd.bin': Buffer.concat([track(DISK), later]) }),
    seed('sectors without a sheet', 5, { 'cd.bin': track(DISK) }),
  ];
}

export async function aff4() {
  const at = scratch();
  const filesAt = (...paths) => Object.fromEntries(paths.map((path) => [basename(path), readFileSync(path)]));
  const made = async (options) => filesAt(await mappedVolume(at('disk.aff4'), DISK, options));
  return [
    seed('AFF4 with snappy', 10, await made({ method: 'snappy' })),
    seed('AFF4 with LZ4', 10, await made({ method: 'LZ4' })),
    seed('split AFF4', 5, filesAt(...(await splitSet([at('cut.aff4'), at('cut.aff4.A01')], DISK)))),
    seed('striped AFF4', 10, filesAt(...(await stripedSet([at('disk_1.aff4'), at('disk_2.aff4')], DISK)))),
  ];
}
