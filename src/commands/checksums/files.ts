// The files that an image consists of.
import type { Disk } from '../../disk/disk.js';
import type { OpenLayer } from '../../open/chain.js';
import type { Session } from '../../open/session.js';
import { folderAround } from '../../open/surroundings.js';
import { openSource } from '../../sources/index.js';
import { describe, fileNameOf, parseLocation, resolvePath, type Location } from '../../sources/location.js';

export interface ImageFile {
  label: string;
  name: string;
  size: number;
  /** Of a local file. */
  path?: string;
  /** The caller closes what it returns. */
  open(): Promise<Disk>;
}

/** The file that was named comes first. */
export function filesOf(session: Session, { location, files }: OpenLayer): ImageFile[] {
  // The session has opened and locked each of them already.
  const reopen = (place: Location) => () => openSource(place, session, { devices: true, lock: false });
  return [...(files ?? [])].flatMap(([label, { size }]): ImageFile[] => {
    const path = session.sources.get(label)?.path;
    const place =
      path === undefined ? label === describe(location) && location : ({ kind: 'file', path } as const);
    if (place) return [{ label, size, path, name: fileNameOf(place), open: reopen(place) }];
    // A label has no credentials, so a server's other files are found from the first, as they were before.
    const name = fileNameOf(parseLocation(label));
    const open = (): Promise<Disk> => folderAround(session, { location }).sibling(name);
    return describe(resolvePath(name, location)) === label ? [{ label, size, name, open }] : [];
  });
}
