// Ties an overlay to the cached copy of its remote base, so that --offline serves the version that the
// overlay was made on, whatever the server has shown since.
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
  const { peekAtOverlay } = await import('./store-record.js');
  expectCachedBase(session, (await peekAtOverlay(overlayPath))?.record);
}

/** Call this once the base that is open is known to be the one of the record. */
export async function keepCachedBase(session: Session, { fingerprint }: BaseRecord): Promise<void> {
  if (fingerprint) await pinBase(session, nameOf(fingerprint));
}
