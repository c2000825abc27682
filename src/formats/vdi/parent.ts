// A differencing VDI records its parent's UUID and no name.
import type { Layer, Opener } from '../format.js';
import { guidText, NULL_GUID } from '../../base/guid.js';
import { parentByUuid, type Identity } from '../parent-search.js';
import { HEADER, type Header } from './layout.js';
import { probeVdi } from './probe.js';

function identityIn(head: Buffer | undefined): Identity | undefined {
  if (head?.length !== HEADER.size || !probeVdi({ head })) return undefined;
  const field = (name: keyof Identity): string =>
    guidText(head.subarray(HEADER.offsetOf(name)).subarray(0, 16));
  return { uuid: field('uuid'), modificationUuid: field('modificationUuid') };
}

export async function openParent(opener: Opener, child: Header): Promise<Layer> {
  const recorded = guidText(child.parentModificationUuid);
  const parent = await opener.parent(
    parentByUuid(opener, {
      format: 'vdi',
      // With no name to go by, no file is ruled out.
      fileName: /./,
      uuid: guidText(child.parentUuid),
      modificationUuid: recorded === NULL_GUID ? undefined : recorded,
      identify: async (path) => identityIn(await opener.peek(path, HEADER.size)),
    }),
  );
  // VirtualBox opens such chains, and deleting a snapshot can leave one, so this is no reason to refuse.
  if (recorded !== NULL_GUID && recorded !== parent.ids?.modificationUuid) {
    opener.log.warn(
      { image: opener.label },
      `${parent.label} has been written to since ${opener.label} was made from it; unless a snapshot was merged into it, the disk may be inconsistent`,
    );
  }
  return parent;
}
