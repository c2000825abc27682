// Finding a parent by its UUID. VirtualBox keeps a snapshot as Snapshots/{UUID}.vdi (or .vmdk, .vhd) and the
// base under any name in the folder above. The name that a child records, if any, goes stale with a merge.
import { NULL_GUID } from '../base/guid.js';
import { printable } from '../base/text.js';
import type { Opener, ParentRequest } from './format.js';
import { asPath } from './parent-paths.js';

/** How many files are looked into. Those with the likeliest names come first. */
const MAX_CANDIDATES = 10_000;

export interface Identity {
  uuid?: string;
  /** Changes whenever the image is written to, in the formats that have one. */
  modificationUuid?: string;
}

interface Wanted extends Identity {
  uuid: string;
  /** Its name is also the extension of its snapshots. */
  format: string;
  /** The files that are worth looking into. */
  fileName: RegExp;
  /** The identity of the image at a path, or nothing if that is no image of the format. */
  identify(path: string): Promise<Identity | undefined>;
}

async function candidates(
  opener: Opener,
  snapshotName: string,
  { format, fileName }: Wanted,
): Promise<string[]> {
  const here = ((await opener.list()) ?? []).filter((name) => name !== opener.name).sort();
  const above = ((await opener.list('..')) ?? []).sort().map((name) => `../${name}`);
  const rank = (path: string): number =>
    path.endsWith(snapshotName) ? 0 : path.toLowerCase().endsWith(`.${format}`) ? 1 : 2;
  return [...here, ...above]
    .filter((path) => fileName.test(path))
    .sort((a, b) => rank(a) - rank(b))
    .slice(0, MAX_CANDIDATES)
    .map(asPath);
}

/** A copy of the parent has its UUID too, so one in the state that the child recorded is preferred. */
async function search(opener: Opener, wanted: Wanted): Promise<string> {
  const { uuid, modificationUuid, format } = wanted;
  const snapshotName = `{${uuid}}.${format}`;
  let changed: string | undefined;
  for (const path of await candidates(opener, snapshotName, wanted)) {
    const found = await wanted.identify(path);
    if (found?.uuid !== uuid) continue;
    if (!modificationUuid || found.modificationUuid === modificationUuid) return path;
    changed ??= path;
  }
  // A server lists no folders, but may have a snapshot under its usual name.
  return changed ?? snapshotName;
}

/** The request for a parent that is known by its UUID. `names` are tried before any folder is searched. */
export function parentByUuid(
  opener: Opener,
  wanted: Wanted,
  names: string[] = [],
  recorded?: string,
): ParentRequest {
  const { uuid, format } = wanted;
  return {
    names,
    format,
    identifies: uuid !== NULL_GUID,
    search: () => search(opener, wanted),
    described: printable(recorded ?? `with the UUID ${uuid}`),
    mismatch: ({ ids }) =>
      ids?.uuid === uuid ? undefined : printable(`its UUID is ${ids?.uuid ?? 'unset'}, not ${uuid}`),
  };
}
