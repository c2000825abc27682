// Further releases of the peers. A row is judged against the best of all that it runs.
import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';

const WORD = /[\w-]+/g;
const programCalled = (word) => (word === 'QEMU' ? 'qemu-storage-daemon' : word);

/** Nothing if the program is not there. */
export function versionOf(program) {
  const { stdout, stderr } = spawnSync(program, ['--version'], { encoding: 'utf8' });
  return /\d+\.\d+(\.\d+)?/.exec(`${stdout}${stderr}`)?.[0];
}

/**
 * Returns what adds to a row, for each peer that names a program in `folder`, a twin that finds the programs there.
 * Twins of one `family` differ only in their settings.
 */
export function withPeersFrom(folder) {
  const versions = new Map(readdirSync(folder).map((name) => [name, versionOf(join(folder, name))]));
  const versionFor = (word) => versions.get(programCalled(word));
  const familyOf = ({ name }) => name.match(WORD).filter(versionFor).join(' ');
  /** Rows that share a peer share its samples too. */
  const twins = new Map();

  function twinOf(original) {
    async function run(limit) {
      const { PATH } = process.env;
      process.env.PATH = `${folder}${delimiter}${PATH}`;
      try {
        return await original.run(limit);
      } finally {
        process.env.PATH = PATH;
      }
    }
    const name = original.name.replace(WORD, (word) => [word, versionFor(word) ?? []].flat().join(' '));
    if (!twins.has(original))
      twins.set(original, { name, unit: original.unit, run, original, family: familyOf(original) });
    return twins.get(original);
  }

  return (row) => ({ ...row, peers: [...row.peers, ...row.peers.filter(familyOf).map(twinOf)] });
}
