// A delta's parent. VMware names it and records its content ID; VirtualBox records only its UUID.
import { posix } from 'node:path';
import { damaged } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { Layer } from '../format.js';
import { NULL_GUID } from '../../base/guid.js';
import { asPath } from '../parent-paths.js';
import { parentByUuid, type Identity } from '../parent-search.js';
import { normalCid, valueOf, type Descriptor } from './descriptor.js';
import {
  DESCRIPTOR_NAME,
  isRooted,
  isWindowsRoot,
  lastPart,
  withSlashes,
  type Surroundings,
} from './files.js';
import { NO_PARENT_CID } from './layout.js';

/** A CID is random once a disk has been written. Tools start it near either end of its range. */
const STOCK_CID = /^(0{6}|f{6})/;

export interface Link {
  hint?: string;
  cid?: string;
  uuid?: string;
  modificationUuid?: string;
}

export function uuidOf(descriptor: Descriptor, key: string): string | undefined {
  const uuid = valueOf(descriptor, `ddb.uuid.${key}`)?.replace(/[{}]/g, '').toLowerCase();
  return uuid && uuid !== NULL_GUID ? uuid : undefined;
}

/** What the descriptor says of its parent, or nothing if it has none. */
export function linkOf(descriptor: Descriptor): Link | undefined {
  const written = valueOf(descriptor, 'parentCID') ?? NO_PARENT_CID;
  const cid = normalCid(written);
  if (!cid) throw damaged(`the parentCID is invalid: ${printable(written)}`);
  const hint = valueOf(descriptor, 'parentFileNameHint') || undefined;
  // VMware copies the whole disk database into a delta, so there VirtualBox's keys prove nothing.
  if (cid !== NO_PARENT_CID) return { hint, cid };
  const uuid = uuidOf(descriptor, 'parent');
  if (uuid) return { hint, uuid, modificationUuid: uuidOf(descriptor, 'parentmodification') };
  return hint ? { hint, cid } : undefined;
}

/** A machine that has been copied finds its parent beside it; a linked clone, in a folder beside its own. */
async function placesFor(hint: string, around: Surroundings): Promise<string[]> {
  const path = withSlashes(hint);
  const folder = posix.basename(posix.dirname(path));
  const moved = isRooted(hint)
    ? [lastPart(hint), posix.join('..', folder, lastPart(hint))]
    : [path, lastPart(hint)];
  const places = isWindowsRoot(hint) ? [] : [hint];
  for (const place of moved) places.push(...[place, ...(await around.respell(place))].map(asPath));
  // A linked clone's disk often has the very name of its parent.
  return [...new Set(places)].filter((place) => place === hint || place !== asPath(around.opener.name));
}

async function identityOf(around: Surroundings, path: string): Promise<Identity | undefined> {
  const descriptor = await around.descriptorAt(path);
  return (
    descriptor && { uuid: uuidOf(descriptor, 'image'), modificationUuid: uuidOf(descriptor, 'modification') }
  );
}

export async function openParent(
  { hint, cid, uuid, modificationUuid }: Link,
  around: Surroundings,
): Promise<Layer> {
  const { opener } = around;
  const hints = hint ? around.readingsOf(hint) : [];
  const names = (await Promise.all(hints.map((reading) => placesFor(reading, around)))).flat();
  if (uuid) {
    const wanted = {
      format: 'vmdk',
      fileName: DESCRIPTOR_NAME,
      uuid,
      modificationUuid,
      identify: (path: string) => identityOf(around, path),
    };
    return opener.parent(parentByUuid(opener, wanted, names, hint));
  }
  return opener.parent({
    names,
    format: 'vmdk',
    described: printable(hint ?? `with the CID ${cid}`),
    identifies: !STOCK_CID.test(cid!),
    mismatch({ ids = {} }) {
      if (ids.cid === cid) return undefined;
      return `its CID is ${ids.cid ?? 'unset'}, not ${cid}: it is another disk, or has changed since the snapshot`;
    },
  });
}
