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

export function recordedModification(child: Header): string | undefined {
  const recorded = guidText(child.parentModificationUuid);
  return recorded === NULL_GUID ? undefined : recorded;
}

export function openParent(opener: Opener, child: Header): Promise<Layer> {
  return opener.parent(
    parentByUuid(opener, {
      format: 'vdi',
      // With no name to go by, no file is ruled out.
      fileName: /./,
      uuid: guidText(child.parentUuid),
      modificationUuid: recordedModification(child),
      identify: async (path) => identityIn(await opener.peek(path, HEADER.size)),
    }),
  );
}
