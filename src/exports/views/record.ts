// A header or footer that is computed from the disk, but in which a hypervisor may change some fields.
// Only the fields that differ are stored, each with a tag of the size or UUID that it was meant for.
import { createHash } from 'node:crypto';
import { Mutex } from 'async-mutex';
import { fromBytes } from '../../disk/compose.js';
import { VdmountError } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import type { Part } from './frame.js';
import type { ViewContext } from './view.js';

const STORED_VERSION = 1;
/** After the version byte come these, each followed by the field's value less its trailing zeros. */
const CHANGE = struct('BE', { start: [0, 'u16'], length: [2, 'u16'], tag: [4, 4] });

export interface EditableField {
  start: number;
  end: number;
  /** A change lapses when this is no longer what it was. `geometry`: the size and --geometry. `mount`: it is never stored. */
  lasts?: 'geometry' | 'uuid' | 'mount';
  /** It names the disk's content, so a change lapses also once the disk has been written without it. */
  ofContent?: boolean;
  /** Never taken over from a record that another program kept. */
  own?: boolean;
}

interface RecordSpec {
  /** The key in the store. */
  key: string;
  /** The record's name in messages. */
  what: string;
  computed: Buffer;
  editable: EditableField[];
  /** Mends the record once stored changes have been put in. */
  seal?(bytes: Buffer): void;
}

export function editableRecord(
  { disk, uuid, givenGeometry = '', store, log }: ViewContext,
  spec: RecordSpec,
): Part {
  const { key, what, computed, editable } = spec;
  const tagOf = ({ lasts }: EditableField): Buffer =>
    createHash('sha256')
      .update(
        lasts === 'geometry'
          ? `${disk.size}${givenGeometry && ` ${givenGeometry}`}`
          : lasts === 'uuid'
            ? uuid
            : '',
      )
      .digest()
      .subarray(0, 4);

  function encode(bytes: Buffer): Buffer {
    const changes = editable.flatMap((field) => {
      const { start, end, lasts } = field;
      const value = bytes.subarray(start, end);
      if (lasts === 'mount' || value.equals(computed.subarray(start, end))) return [];
      const length = value.findLastIndex((byte) => byte !== 0) + 1;
      const change = CHANGE.write(Buffer.alloc(CHANGE.size), { start, length, tag: tagOf(field) });
      return [change, value.subarray(0, length)];
    });
    return Buffer.concat([Buffer.of(STORED_VERSION), ...changes]);
  }

  function decode(stored: Buffer): Buffer | undefined {
    if (stored[0] !== STORED_VERSION) return undefined;
    const bytes = Buffer.from(computed);
    for (let at = 1; at < stored.length;) {
      if (at + CHANGE.size > stored.length) return undefined;
      const { start, length, tag } = CHANGE.read(stored, at);
      const value = stored.subarray(at + CHANGE.size, at + CHANGE.size + length);
      at += CHANGE.size + length;
      const field = editable.find((candidate) => candidate.start === start);
      if (!field || value.length < length || start + length > field.end) return undefined;
      if (field.ofContent && store.isOutdated?.(key)) continue;
      if (tag.equals(tagOf(field))) value.copy(bytes.fill(0, start, field.end), start);
    }
    spec.seal?.(bytes);
    return bytes;
  }

  /** An xmount cache holds the whole record, as the hypervisor left it. */
  function inherited(): Buffer {
    const bytes = Buffer.from(computed);
    const whole = store.get(`${key}.whole`);
    if (!whole || whole.length < computed.length) return bytes;
    for (const { start, end, own, lasts } of editable) {
      if (!own && !(lasts === 'geometry' && givenGeometry)) whole.copy(bytes, start, start, end);
    }
    return bytes;
  }

  const restored = decode(store.get(key) ?? encode(inherited()));
  if (!restored) log.warn({}, `the stored changes to the ${what} cannot be read, and are ignored`);
  const current = restored ?? Buffer.from(computed);

  function patched(data: Buffer, offset: number): Buffer {
    const bytes = Buffer.from(current);
    data.copy(bytes, offset);
    return bytes;
  }

  const turn = new Mutex();
  return {
    bytes: fromBytes(current),
    check(data, offset) {
      const bytes = patched(data, offset);
      for (const { start, end } of editable) computed.copy(bytes, start, start, end);
      if (bytes.equals(computed)) return;
      throw new VdmountError('EPERM', `refused a write that changes the size, type or layout in the ${what}`);
    },
    apply(data, offset) {
      // One at a time, and shown only once stored: a failed write leaves the record as it was.
      return turn.runExclusive(async () => {
        const bytes = patched(data, offset);
        const stored = encode(bytes);
        if (!stored.equals(encode(current))) await store.set(key, stored);
        bytes.copy(current);
      });
    },
  };
}
