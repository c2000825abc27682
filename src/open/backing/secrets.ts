// An overlay records its base's URL whole, so one made on a presigned URL holds a key to that base.
import { explain } from '../../base/error.js';
import type { Log } from '../../base/report.js';
import type { FileDisk } from '../../sources/file/file.js';
import { filesOf, type BaseRecord } from './record.js';

/** Servers have many names for a token, so any query counts, and so does a password. */
const SECRET_URL = /\b(http|ftp)s?:\/\/([^/]*:[^/]*@|[^?]*\?.)/i;

/** Leaves `file` to its owner alone if the record may hold a secret. Call this before the record is written. */
export async function hideSecrets(log: Log, file: FileDisk, record: BaseRecord | undefined): Promise<void> {
  const names = record ? [record.name, ...(record.stack ? filesOf(record.stack) : [])] : [];
  if (!names.some((name) => SECRET_URL.test(name))) return;
  await file.makePrivate().catch((error: unknown) => {
    log.warn(
      {},
      `${explain(error).message}, so other users can read its base's URL, which may hold a secret`,
    );
  });
}
