// Replaces the record in an overlay that exists.
import { HeaderFullError } from '../../formats/qcow2/metadata/header-store.js';
import { backingOf, withBacking, type Header } from '../../formats/qcow2/metadata/header.js';
import { stateOf, withState } from '../../formats/qcow2/metadata/state.js';
import { readRecord, storedForm, type BaseRecord } from './record.js';

export type UpdateHeader = (change: (header: Header) => Header) => Promise<void>;

export function recordIn(header: Header): BaseRecord | undefined {
  return readRecord({ backing: backingOf(header), state: stateOf(header) });
}

/** Throws if the name is too long. An image that needs no extension of ours is given none. */
export function withRecord(header: Header, record: BaseRecord | undefined): Header {
  const { backing, state } = storedForm(record);
  const had = stateOf(header);
  const touched = state.base ?? state.inputs ?? had.base ?? had.inputs;
  return withBacking(touched ? withState(header, state) : header, backing);
}

/**
 * Stores the record in one atomic step. If the header has no room, the fingerprint is left out, since
 * the rest decides which bytes the overlay shows. Returns whether all was stored.
 */
export async function storeRecord(update: UpdateHeader, record: BaseRecord | undefined): Promise<boolean> {
  try {
    await update((header) => withRecord(header, record));
    return true;
  } catch (error) {
    if (!record || !(error instanceof HeaderFullError)) throw error;
    await update((header) =>
      withRecord(header, { ...record, fingerprint: undefined, committing: undefined }),
    );
    return false;
  }
}
