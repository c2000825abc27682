// Whoever writes an overlay has it remember its base as that is then, since the writes are right on no other.
import { explain } from '../../base/error.js';
import { Qcow2Writer } from '../../formats/qcow2/write/writer.js';
import { keepCachedBase } from '../backing/cached-base.js';
import { fingerprintOf } from '../backing/fingerprint.js';
import { readRecord, refreshed, storedForm } from '../backing/record.js';
import { storeRecord } from '../backing/store-record.js';
import type { OpenLayer } from '../chain.js';
import type { Session } from '../session.js';
import { choiceOf, type Given } from './same-base.js';

/** The record keeps its name for the base. Formats other than qcow2 have no place for one. */
export async function renewRecord(session: Session, layer: OpenLayer): Promise<void> {
  const { disk, parent, label } = layer;
  const old = readRecord(layer);
  if (!parent || !old || !(disk instanceof Qcow2Writer)) return;
  const record = await refreshed(old, parent).catch((error: unknown) => {
    session.signal.throwIfAborted();
    if (old.fingerprint) throw error;
    // As with --offline and a cache that lacks the samples. What can be read of the base is still of use.
    session.log.warn({}, `${label} gets its record of the base at a later mount: ${explain(error).message}`);
  });
  if (!record) return;
  await keepCachedBase(session, record);
  await storeRecord((change) => disk.changeHeader(change), record);
}

export async function tieCache({ parent, keepState }: OpenLayer, given: Given): Promise<void> {
  const record = { name: '', disk: choiceOf(parent!, given), fingerprint: await fingerprintOf(parent!) };
  await keepState?.({ base: storedForm(record).state.base });
}
