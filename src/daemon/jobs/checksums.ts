// A mount's stored checksums, for a job that reads all of its disk. The job does the hashing where it can.
import type { ComputedChecksum, RangeChecksum } from '../../disk/checksums.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import type { ChecksumFacts } from './protocol.js';

export type DiskChecksum = RangeChecksum | ComputedChecksum;

/** Those of the layer, and of the images that it is combined from, of which a job has no layers. */
export async function checksumsIn(layer: OpenLayer): Promise<DiskChecksum[]> {
  const own = (await layer.checksums?.()) ?? [];
  let all = own.filter((one): one is DiskChecksum => !('open' in one) && !one.checkedOnOpen);
  for (const input of (layer.inputs ?? []).flatMap(chainOf)) {
    const acquired = Object.entries(input.evidence?.hashes ?? {})
      .filter(([, stored]) => stored)
      .map(([algorithm, stored]): RangeChecksum => ({ name: 'disk', algorithm, stored }));
    all = all.concat(
      [...acquired, ...(await checksumsIn(input))].map((one) => ({
        ...one,
        source: ('source' in one && one.source) || input.disk,
        name: `input ${input.name}`,
      })),
    );
  }
  return all;
}

export function factsOfChecksums(checksums: DiskChecksum[]): ChecksumFacts[] {
  const firstWith = new Map<unknown, number>();
  return checksums.map((one, index) => {
    const facts = { name: one.name, algorithm: one.algorithm, stored: one.stored };
    if ('compute' in one) return { ...facts, length: one.length };
    const { source } = one;
    if (!firstWith.has(source)) firstWith.set(source, index);
    return {
      ...facts,
      ranges: one.ranges && [...one.ranges()],
      source: source && { checksum: firstWith.get(source)!, size: source.size },
    };
  });
}
