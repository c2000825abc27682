// The outermost format or wrapper of a file, for commands that must know it before they open the image.
import type { Disk } from '../disk/disk.js';
import { explain, hasCode } from '../base/error.js';
import { silentLog } from '../base/report.js';
import { signedAs } from './recognise/content.js';
import { recognise, type Foreknowledge } from './recognise/index.js';
import { sampleOf } from '../disk/sample.js';
import { openSource } from '../sources/index.js';
import { describe, type Location } from '../sources/location.js';
import type { Session } from './session.js';
import { enterFolder } from './folders.js';
import { stepsOf } from './format-names.js';
import { folderAround } from './surroundings.js';

/** By the file's signature alone. `name` is the file's, without its folder. */
export async function probe(file: Disk, name: string): Promise<string> {
  return signedAs(await sampleOf(file, name)) ?? 'raw';
}

/** For `catch`: a file that the probe refuses has no format. One that cannot be read is still a failure. */
export function ifRefused(error: unknown): undefined {
  if (!hasCode(error, 'ENOTSUP')) throw error;
}

/** Probes an image that the user named, read-only and unlocked: evidence is never so much as opened for writing. */
export async function probeAt(
  session: Session,
  named: Location,
  given?: string,
  { unread, replacing = true }: Pick<Foreknowledge, 'unread' | 'replacing'> = {},
): Promise<string> {
  try {
    const location = await enterFolder(named);
    const file = await openSource(location, session, { devices: true, lock: false });
    // Whatever is in doubt is told when the image is opened.
    const candidate = { ...folderAround(session, { location }), file, log: silentLog };
    const known = { format: given && stepsOf(given)[0], typed: true, replacing, unread };
    return await recognise(candidate, known).finally(() => file.close());
  } catch (error) {
    throw explain(error, { image: describe(named) });
  }
}
