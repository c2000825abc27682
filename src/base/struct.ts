// On-disk records, declared once and apart from the logic that uses them.
import { damaged } from './error.js';

/** `u64` becomes a number, with a range check; `big` stays a bigint; a number is that many raw bytes. */
type FieldType = 'u8' | 'u16' | 'u32' | 'u64' | 'big' | number;
type Fields = Record<string, readonly [offset: number, type: FieldType]>;
type Value<T extends FieldType> = T extends number ? Buffer : T extends 'big' ? bigint : number;
type Values<F extends Fields> = { -readonly [Name in keyof F]: Value<F[Name][1]> };

export interface Struct<F extends Fields> {
  /** Where the last field ends. */
  readonly size: number;
  /** Raw fields are views of `bytes`, not copies. */
  read(bytes: Buffer, at?: number): Values<F>;
  /** Writes the given fields and leaves the others as they are. Returns `bytes`. */
  write(bytes: Buffer, values: Partial<Values<F>>, at?: number): Buffer;
  offsetOf(name: keyof F): number;
}

/** The record that a struct reads: `RecordOf<typeof HEADER>`. */
export type RecordOf<S> = S extends Struct<infer F> ? Values<F> : never;

const WIDTHS = { u8: 1, u16: 2, u32: 4, u64: 8, big: 8 };

function widthOf(type: FieldType): number {
  return typeof type === 'number' ? type : WIDTHS[type];
}

/** A 64-bit field as an exact number. */
export function toNumber(value: bigint, what: string): number {
  if (value > Number.MAX_SAFE_INTEGER) throw damaged(`${what} is impossibly large (${value})`);
  return Number(value);
}

export function struct<const F extends Fields>(order: 'BE' | 'LE', fields: F): Struct<F> {
  const entries = Object.entries(fields);
  const size = Math.max(...entries.map(([, [offset, type]]) => offset + widthOf(type)));

  function readField(bytes: Buffer, at: number, type: FieldType, name: string): Value<FieldType> {
    if (typeof type === 'number') return bytes.subarray(at, at + type);
    if (WIDTHS[type] < 8) return bytes[`readUInt${order}`](at, WIDTHS[type]);
    const value = bytes[`readBigUInt64${order}`](at);
    return type === 'big' ? value : toNumber(value, `the field ${name}`);
  }

  function writeField(bytes: Buffer, at: number, type: FieldType, value: Value<FieldType>): void {
    if (typeof type === 'number') (value as Buffer).copy(bytes.fill(0, at, at + type), at, 0, type);
    else if (WIDTHS[type] < 8) bytes[`writeUInt${order}`](value as number, at, WIDTHS[type]);
    else bytes[`writeBigUInt64${order}`](BigInt(value as number | bigint), at);
  }

  return {
    size,
    offsetOf: (name) => fields[name]![0],
    read(bytes, at = 0) {
      if (at < 0 || at + size > bytes.length) throw damaged('a record is cut short');
      const values: Record<string, unknown> = {};
      for (const [name, [offset, type]] of entries) values[name] = readField(bytes, at + offset, type, name);
      return values as Values<F>;
    },
    write(bytes, values, at = 0) {
      for (const [name, [offset, type]] of entries) {
        const value = values[name];
        if (value !== undefined) writeField(bytes, at + offset, type, value);
      }
      return bytes;
    },
  };
}
