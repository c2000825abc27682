// A differencing VHDX has a list of keys and values: paths to its parent, and the parent's data write GUID.
import { damaged, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { Image, Opener } from '../format.js';
import { guidText, NULL_GUID } from '../../base/guid.js';
import { parentPaths } from '../parent-paths.js';
import { LOCATOR, LOCATOR_ENTRY, LOCATOR_TYPE } from './layout.js';

/** Five keys are defined. */
const MAX_KEYS = 64;

const PATH_KEYS = ['relative_path', 'volume_path', 'absolute_win32_path'];
/** The second is null except while a merge gives the parent a new GUID. Either may match. */
const LINK_KEYS = ['parent_linkage', 'parent_linkage2'];

function valuesOf(locator: Buffer): Map<string, string> {
  const { type, count } = LOCATOR.read(locator);
  if (guidText(type) !== LOCATOR_TYPE)
    throw unsupported(`the parent locator's type ${guidText(type)} is not known`);
  if (count > MAX_KEYS) throw damaged(`the parent locator claims ${count} keys`);
  const text = (offset: number, length: number): string => {
    if (offset + length > locator.length) throw damaged('the parent locator is cut short');
    return locator.toString('utf16le', offset, offset + length).split('\0')[0]!;
  };
  const values = new Map<string, string>();
  for (let index = 0; index < count; index++) {
    const entry = LOCATOR_ENTRY.read(locator, LOCATOR.size + index * LOCATOR_ENTRY.size);
    const key = text(entry.keyOffset, entry.keyLength);
    // Readers would differ on which of the two names the parent.
    if (values.has(key)) throw damaged(`the parent locator has the key ${printable(key)} twice`);
    values.set(key, text(entry.valueOffset, entry.valueLength));
  }
  return values;
}

export async function openParent(
  opener: Opener,
  locator: Buffer,
  sectorSize: number,
): Promise<Pick<Image, 'parent' | 'backing'>> {
  const values = valuesOf(locator);
  const pick = (keys: string[]): string[] => keys.flatMap((key) => values.get(key) || []);
  const links = pick(LINK_KEYS)
    .map((guid) => guid.replace(/[{}]/g, '').toLowerCase())
    .filter((guid) => guid !== NULL_GUID);
  if (links.length === 0) throw damaged("the parent locator lacks the parent's GUID");
  const recorded = pick(PATH_KEYS);
  const name = recorded[0] ?? `{${links[0]}}`;
  const parent = await opener.parent({
    names: await parentPaths(opener, recorded),
    format: 'vhdx',
    identifies: true,
    described: printable(name),
    mismatch(candidate) {
      const guid = candidate.ids?.dataWriteGuid ?? '';
      if (!links.includes(guid)) {
        return `its data write GUID is ${guid}, not ${printable(links[0]!)}, so it is another disk or has been written to`;
      }
      if (candidate.sectorSize === sectorSize) return undefined;
      return `its sectors have ${candidate.sectorSize} bytes, not ${sectorSize}`;
    },
  });
  return { parent, backing: { name, format: 'vhdx' } };
}
