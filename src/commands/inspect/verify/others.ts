// What others say of an image: the values of --expect, and the manifests beside it.
import { printable } from '../../../base/text.js';
import type { OpenLayer } from '../../../open/chain.js';
import type { Session } from '../../../open/session.js';
import { filesOf } from '../../checksums/files.js';
import type { CheckedChecksum } from '../../checksums/index.js';
import { listedBeside, type ManifestLine } from '../../checksums/manifests.js';
import { layersUnder } from '../../checksums/offers.js';
import { algorithmsOf, claimsOf, judgeClaims, type ExpectedDigest, type PublishedDigests } from './expect.js';
import type { Digests, FileHasher } from './files.js';

export interface OthersVerdict {
  expected: ExpectedDigest[];
  checksums: CheckedChecksum[];
  /** Whether what matched covers all that the disk is read from. */
  vouches: boolean;
}

export interface OthersWord {
  /** The digests of the disk that `compare` needs. */
  algorithms: string[];
  /** Set if the disk is all of this file, which then need not be read again. */
  sameAsDisk?: string;
  compare(ofDisk: Digests, hasher: FileHasher): Promise<OthersVerdict>;
}

export async function othersWordOn(
  session: Session,
  top: OpenLayer,
  published: PublishedDigests[],
): Promise<OthersWord> {
  // A volume, or a disk that is joined from several, has no file of its own.
  const image = top.inputs?.[0] ?? top;
  const files = filesOf(session, image);
  const claims = published.flatMap((one) => claimsOf(one, image, files));
  const listed: (ManifestLine & { layer: OpenLayer })[] = [];
  for (const layer of layersUnder(top))
    for (const one of await listedBeside(session, filesOf(session, layer))) listed.push({ ...one, layer });
  const sameAsDisk =
    top === image && top.format === 'raw' && top.disk.size === files[0]?.size ? files[0].label : undefined;
  const algorithmsFor = (label?: string): string[] =>
    listed.filter(({ file }) => file.label === label).map(({ algorithm }) => algorithm);

  async function compare(ofDisk: Digests, hasher: FileHasher): Promise<OthersVerdict> {
    const expected = await judgeClaims(claims, image, ofDisk, hasher);
    const matched = new Set(expected.filter(({ matched }) => matched === 'file').map(({ file }) => file));
    const checksums: CheckedChecksum[] = [];
    for (const { layer, manifest, file, algorithm, stored } of listed) {
      const computed = (await hasher.digestsOf(file, algorithmsFor(file.label)))[algorithm]!;
      const name = `file ${file.name} in ${printable(manifest)}`;
      checksums.push({ image: layer.label, name, algorithm, stored, computed, matches: computed === stored });
      if (computed === stored) matched.add(file.label);
    }
    if (!image.inner?.member && expected.some(({ matched }) => matched === 'unpacked'))
      matched.add(files[0]?.label);
    const needed = layersUnder(top).flatMap((layer) => [...(layer.files?.keys() ?? [])]);
    const coversFiles = needed.length > 0 && needed.every((label) => matched.has(label));
    return {
      expected,
      checksums,
      vouches: coversFiles || expected.some(({ matched }) => matched === 'disk'),
    };
  }

  return { algorithms: [...algorithmsOf(claims), ...algorithmsFor(sameAsDisk)], sameAsDisk, compare };
}
