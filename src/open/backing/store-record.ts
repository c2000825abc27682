// Reads and replaces the record in an overlay that exists.
import { HeaderFullError } from '../../formats/qcow2/metadata/header-store.js';
import { backingOf, readHeader, withBacking, type Header } from '../../formats/qcow2/metadata/header.js';
import { stateOf, withState } from '../../formats/qcow2/metadata/state.js';
import { openFile } from '../../sources/file/file.js';
import { readRecord, storedForm, type BaseRecord } from './record.js';

export type UpdateHeader = (change: (header: Header) => Header) => Promise<void>;

export function recordIn(header: Header): BaseRecord | undefined {
  return readRecord({ backing: backingOf(header), state: stateOf(header) });
}

/** Whatever is wrong with the overlay is told when it is opened. */
export async function peekAtOverlay(
  overlayPath: string,
): Promise<{ size: number; record?: BaseRecord } | undefined> {
  const file = await openFile(overlayPath, { lock: false }).catch(() => undefined);
  if (!file) return undefined;
  return readHeader(file)
    .then(({ header }) => ({ size: header.size, record: recordIn(header) }))
    .catch(() => undefined)
    .finally(() => file.close());
}

/** Throws if the name is too long. An image that needs no extension of ours is given none. */
export function withRecord(header: Header, record: BaseRecord | undefined): Header {
  const { backing, state } = storedForm(record);
  const had = stateOf(header);
  const touched = state.base ?? state.inputs ?? had.base ?? had.inputs;
  return withBacking(touched ? withState(header, state) : header, backing);
}

/** The record, and then ever less of it. What is dropped last decides which bytes the overlay shows. */
function shorterForms(record: BaseRecord | undefined): (BaseRecord | undefined)[] {
  if (!record) return [record];
  const { content, stamp } = record.fingerprint ?? {};
  return [
    record,
    ...(content === undefined ? [] : [{ ...record, fingerprint: { content, stamp } }]),
    { ...record, fingerprint: undefined, committing: undefined },
    { ...record, fingerprint: undefined, committing: undefined, consent: undefined },
  ];
}

/** Stores the record in one atomic step, as far as the header has room. Returns whether it kept its fingerprint. */
export async function storeRecord(update: UpdateHeader, record: BaseRecord | undefined): Promise<boolean> {
  let full: unknown;
  for (const form of shorterForms(record)) {
    try {
      await update((header) => withRecord(header, form));
      return form === record || form?.fingerprint !== undefined;
    } catch (error) {
      if (!(error instanceof HeaderFullError)) throw error;
      full = error;
    }
  }
  throw full;
}
