// Further releases of the peers. A row is judged against the best of all that it runs.
import { readdirSync } from 'node:fs';
import { basename, delimiter } from 'node:path';

/** Returns what adds to a row, for each peer that names a program in `folder`, a run that finds the programs there. */
export function withPeersFrom(folder) {
  const programs = readdirSync(folder);
  const isThere = ({ name }) => name.split(/[^\w-]+/).some((word) => programs.includes(word));
  /** Rows that share a peer share its samples too. */
  const twins = new Map();

  function twinOf(peer) {
    async function run(limit) {
      const { PATH } = process.env;
      process.env.PATH = `${folder}${delimiter}${PATH}`;
      try {
        return await peer.run(limit);
      } finally {
        process.env.PATH = PATH;
      }
    }
    if (!twins.has(peer)) twins.set(peer, { ...peer, name: `${peer.name} from ${basename(folder)}/`, run });
    return twins.get(peer);
  }

  return (row) => ({ ...row, peers: [...row.peers, ...row.peers.filter(isThere).map(twinOf)] });
}
