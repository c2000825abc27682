// A differencing VDI records its parent's UUID and no name. VirtualBox keeps snapshots as
// Snapshots/{UUID}.vdi, and the base under any name in the folder above.
import type { Layer, Opener } from '../format.js';
import { guidText, NULL_GUID } from '../guid.js';
import { asPath } from '../parent-paths.js';
import { HEADER, type Header } from './layout.js';
import { probeVdi } from './probe.js';

/** How many files are looked into. Those with the likeliest names come first. */
const MAX_CANDIDATES = 10_000;

async function candidates(opener: Opener, snapshotName: string): Promise<string[]> {
  const here = ((await opener.list()) ?? []).filter((name) => name !== opener.name).sort();
  const above = ((await opener.list('..')) ?? []).sort().map((name) => `../${name}`);
  const rank = (path: string): number => (path.endsWith(snapshotName) ? 0 : /\.vdi$/i.test(path) ? 1 : 2);
  return [...here, ...above]
    .sort((a, b) => rank(a) - rank(b))
    .slice(0, MAX_CANDIDATES)
    .map(asPath);
}

/** A copy of the parent has its UUID too, so one in the state that the child recorded is preferred. */
async function search(opener: Opener, child: Header, snapshotName: string): Promise<string | undefined> {
  let changed: string | undefined;
  for (const path of await candidates(opener, snapshotName)) {
    const head = await opener.peek(path, HEADER.size);
    const field = (name: 'uuid' | 'modificationUuid'): Buffer =>
      head!.subarray(HEADER.offsetOf(name), HEADER.offsetOf(name) + child.uuid.length);
    if (head?.length !== HEADER.size || !probeVdi({ head }) || !field('uuid').equals(child.parentUuid))
      continue;
    if (field('modificationUuid').equals(child.parentModificationUuid)) return path;
    changed ??= path;
  }
  return changed;
}

export async function openParent(opener: Opener, child: Header): Promise<Layer> {
  const uuid = guidText(child.parentUuid);
  const snapshotName = `{${uuid}}.vdi`;
  const parent = await opener.parent({
    names: [(await search(opener, child, snapshotName)) ?? snapshotName],
    format: 'vdi',
    described: `(the VDI with UUID ${uuid}, in the same folder or the one above)`,
    mismatch: ({ ids }) => (ids?.uuid === uuid ? undefined : `its UUID is ${ids?.uuid}, not ${uuid}`),
  });
  // VirtualBox opens such chains, and deleting a snapshot can leave one, so this is no reason to refuse.
  const recorded = guidText(child.parentModificationUuid);
  if (recorded !== NULL_GUID && recorded !== parent.ids?.modificationUuid) {
    opener.log.warn(
      { image: opener.label },
      `${parent.label} has been written to since ${opener.label} was made from it; unless a snapshot was merged into it, the disk may be inconsistent`,
    );
  }
  return parent;
}
