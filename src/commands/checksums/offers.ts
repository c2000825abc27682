// Everything that an image, its wrappers and its parents store to be checked against.
import type { StoredChecksum } from '../../disk/checksums.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { describe } from '../../sources/location.js';

export interface Offered {
  layer: OpenLayer;
  checksum: StoredChecksum;
}

export interface Offer extends Offered {
  /** The same for the same checksum of the same file. */
  key: string;
  /** Set for a hash that was stored at acquisition. */
  acquired: boolean;
}

export function layersUnder(top: OpenLayer): OpenLayer[] {
  return chainOf(top).flatMap((layer) => [layer, ...(layer.inputs ?? []).flatMap(layersUnder)]);
}

export async function offersOf(top: OpenLayer): Promise<Offer[]> {
  const offers: Offer[] = [];
  // A parent in an archive has the same wrappers as its child, and so offers their checksums again.
  const above = new Set<string>();
  for (const layer of layersUnder(top)) {
    const offer = (checksum: StoredChecksum, acquired: boolean): Offer => {
      const key = JSON.stringify([
        describe(layer.location),
        checksum.name,
        checksum.algorithm,
        checksum.stored,
      ]);
      return { layer, checksum, key, acquired };
    };
    const hashes = Object.entries(layer.evidence?.hashes ?? {}).filter(([, stored]) => stored);
    const fresh = [
      ...hashes.map(([algorithm, stored]) => offer({ name: 'disk', algorithm, stored }, true)),
      ...((await layer.checksums?.()) ?? []).map((checksum) => offer(checksum, false)),
    ].filter(({ key }) => !above.has(key));
    for (const one of fresh) {
      above.add(one.key);
      offers.push(one);
    }
  }
  return offers;
}
