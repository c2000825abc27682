// Ties an overlay to the cached copy of its remote base, so that --offline serves the version that the
// overlay was made on, whatever the server has shown since.
import { openFile } from '../../sources/file/file.js';
import { pinBase, wantBase } from '../../sources/remote/store/pins.js';
import type { Session } from '../session.js';
import type { Fingerprint } from './fingerprint.js';
import type { BaseRecord } from './record.js';

const nameOf = ({ content, version, stamp }: Fingerprint): string => [content, version, stamp].join();

/** Call this before the base is opened. */
export function expectCachedBase(session: Session, record: BaseRecord | undefined): void {
  if (record?.fingerprint) wantBase(session, nameOf(record.fingerprint));
}

/** The same, for an overlay that is opened only after its base. Whatever is wrong with it is reported then. */
export async function expectCachedBaseOf(session: Session, overlayPath: string | undefined): Promise<void> {
  if (overlayPath === undefined || !session.options.remoteCache) return;
  const { readHeader } = await import('../../formats/qcow2/metadata/header.js');
  const { recordIn } = await import('./store-record.js');
  const file = await openFile(overlayPath, { lock: false }).catch(() => undefined);
  if (!file) return;
  await readHeader(file)
    .then(({ header }) => expectCachedBase(session, recordIn(header)))
    .catch(() => {})
    .finally(() => file.close());
}

/** Call this once the base that is open is known to be the one of the record. */
export async function keepCachedBase(session: Session, { fingerprint }: BaseRecord): Promise<void> {
  if (fingerprint) await pinBase(session, nameOf(fingerprint));
}
