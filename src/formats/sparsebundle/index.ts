// Apple's sparse bundle: a folder with a property list, and a file for each band that was ever written.
import { MappedDisk, type LostRun, type Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { salvageFor } from '../../disk/salvage.js';
import { sampleOf } from '../../disk/sample.js';
import type { UnlockedFile } from '../../wrappers/encrcdsa/index.js';
import { probeEncrcdsa } from '../../wrappers/encrcdsa/probe.js';
import { siblingIfThere } from '../../wrappers/opener.js';
import type { Image, Opener } from '../format.js';
import { childNamed, numberIn, readXml, type XmlElement } from '../../codecs/xml.js';
import { findBands } from './bands.js';
import { BUNDLE_TYPE } from './probe.js';

const VERSIONS = [1, 2];
const MAX_BANDS = 2 ** 22;

async function readInfo(file: Disk): Promise<{ size: number; bandSize: number }> {
  const entries = childNamed(await readXml(file, 'the property list'), 'dict')?.children ?? [];
  const valueOf = (key: string): XmlElement | undefined =>
    entries.find((_, index) => entries[index - 1]?.name === 'key' && entries[index - 1]!.text === key);
  if (valueOf('diskimage-bundle-type')?.text !== BUNDLE_TYPE)
    throw damaged('this is not the property list of a sparse bundle');
  const version = numberIn(valueOf('bundle-backingstore-version'), 'its version');
  if (!VERSIONS.includes(version))
    throw unsupported(`sparse bundles of version ${version} are not supported`);
  const bandSize = numberIn(valueOf('band-size'), 'the size of a band');
  if (bandSize === 0) throw damaged('the size of a band is 0');
  return { size: numberIn(valueOf('size'), 'the size of the disk'), bandSize };
}

/** The file `token` is empty, or has the header of an encrypted file. */
async function unlockToken(opener: Opener): Promise<UnlockedFile | undefined> {
  const token = await siblingIfThere(opener, 'token');
  if (!token || !probeEncrcdsa(await sampleOf(token, ''))) return undefined;
  return (await import('../../wrappers/encrcdsa/index.js')).unlockFile(token, opener.unlock);
}

export async function open(opener: Opener): Promise<Image> {
  const { size, bandSize } = await readInfo(opener.file);
  const count = Math.ceil(size / bandSize);
  if (count > MAX_BANDS) throw unsupported(`it has more than ${MAX_BANDS} bands`);
  const bands = await findBands(opener, count);
  const unlocked = await unlockToken(opener);

  /** A band's file ends with the last byte that was written to it. */
  function runIn(file: Disk | undefined, skip: number): Run | LostRun {
    if (file && file.size > bandSize)
      return { kind: 'lost', length: bandSize - skip, reason: 'the file of this band is larger than a band' };
    if (!file || skip >= file.size) return { kind: 'parent', length: bandSize - skip };
    const plain = unlocked?.decrypted(file) ?? file;
    return skip < plain.size
      ? { kind: 'stored', length: plain.size - skip, file: plain, at: skip }
      : {
          kind: 'lost',
          length: bandSize - skip,
          reason: 'the file of this band ends within an encrypted block',
        };
  }

  function locate(offset: number): Run | LostRun | Promise<Run | LostRun> {
    const [band, skip] = [Math.floor(offset / bandSize), offset % bandSize];
    const next = Math.min(count, bands.next(band));
    if (next > band) return { kind: 'parent', length: (next - band) * bandSize - skip };
    const file = bands.open(band);
    return file instanceof Promise ? file.then((opened) => runIn(opened, skip)) : runIn(file, skip);
  }

  return {
    disk: new MappedDisk({ label: opener.label, size, salvage: salvageFor(opener), locate }),
    blockSize: bandSize,
    facts: unlocked?.facts,
    decrypted: unlocked && true,
    // It stores none, but an archive has one for each band.
    async checksums() {
      if (opener.options.member === undefined) return [];
      for (let band = bands.next(0); band < count; band = bands.next(band + 1)) await bands.open(band);
      return [];
    },
  };
}
