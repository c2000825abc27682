// The pax extended header, which overrides fields of the next member.
import { damaged } from '../../base/error.js';

/** Names are a byte a character. */
export interface Overrides {
  path?: string;
  linkPath?: string;
  size?: number;
  sparse?: {
    /** The header's own name is then a decoy, for programs that know no sparse files. */
    name?: string;
    size?: number;
    /** Offsets and lengths in turn. */
    map: number[];
    /** 1 if the map leads the member's data instead. */
    major?: number;
  };
}

export const decimal = (text: string): number => (/^\d+$/.test(text) ? Number(text) : NaN);

function takeSparse(sparse: NonNullable<Overrides['sparse']>, key: string, value: string): void {
  if (key === 'name') sparse.name = value;
  else if (key === 'major') sparse.major = decimal(value);
  else if (key === 'size' || key === 'realsize') sparse.size = decimal(value);
  else if (key === 'offset' || key === 'numbytes') sparse.map.push(decimal(value));
  else if (key === 'map') sparse.map = Array.from(value.matchAll(/[^,]+/g), ([digits]) => decimal(digits));
}

/** Each record is `LENGTH key=value` and a newline, where the length counts all of that. */
export function readPax(records: Buffer, into: Overrides): void {
  for (let at = 0; at < records.length && records[at] !== 0;) {
    const length = parseInt(records.toString('latin1', at, at + 10), 10);
    const record = length > 0 ? records.toString('latin1', at, (at += length)) : '';
    const [, key, value = ''] = /^\d+ ([^=]+)=(.*)\n$/s.exec(record) ?? [];
    if (!key) throw damaged('a pax header is damaged');
    if (key === 'path') into.path = value;
    else if (key === 'linkpath') into.linkPath = value;
    else if (key === 'size') into.size = decimal(value);
    else if (key.startsWith('GNU.sparse.'))
      takeSparse((into.sparse ??= { map: [] }), key.slice('GNU.sparse.'.length), value);
  }
}
