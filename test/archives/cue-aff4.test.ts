import { expect, test } from 'vitest';
import { verify } from '../../src/commands/inspect/verify/index.js';
import { vdmountOk } from '../commands/in-process.js';
import { stripedSet } from '../support/aff4.js';
import { audio, SECTOR, sheet, track } from '../support/cd.js';
import { put } from '../support/containers.js';
import { expectImage, noise } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { warningsFor } from '../support/warnings.js';

const [DATA, OTHER] = [noise(40 * SECTOR), noise(30 * SECTOR, 2)];

test('a CD in a zip is one disk, and --disk reaches its tracks', async () => {
  const at = scratch();
  const tracks = { 'MODE1/2352': track(DATA), AUDIO: audio(32), 'MODE2/2352': track(OTHER, 'MODE2/2352') };
  const sheets = Object.entries(tracks).map(([mode, bytes], index) => {
    put(at('cd', `Game (Track ${index + 1}).bin`), bytes);
    return sheet(`GAME (TRACK ${index + 1}).BIN`, [[mode, 0]], index + 1);
  });
  put(at('cd', 'Game.cue'), sheets.join(''));
  await run('sh', ['-c', 'zip -q game.zip cd/*.bin cd/*.cue'], { cwd: at() });
  expect(await warningsFor(at('game.zip'), DATA)).toEqual([
    expect.stringContaining('--disk cd/Game.cue/2 chooses'),
    expect.stringContaining('audio track is left out'),
  ]);
  for (const disk of ['cd/Game.cue/2', '1/2', '2', 'track 3'])
    await expectImage(at('game.zip'), OTHER, { disk });
  await vdmountOk('create', '-f', 'qcow2', '-b', at('game.zip'), '--disk', 2, at('o.qcow2'));
  await expectImage(at('o.qcow2'), OTHER);
});

test.each(['zip -q -0 case.zip', 'tar cf case.zip'])('a striped AFF4 set in an archive: %s', async (pack) => {
  const at = scratch();
  await stripedSet([at('disk_1.aff4'), at('disk_2.aff4')], DATA);
  await run('sh', ['-c', `${pack} *.aff4 && rm *.aff4`], { cwd: at() });
  await expectImage(at('case.zip'), DATA);
  expect((await verify(at('case.zip'))).result).toBe('verified');
});
