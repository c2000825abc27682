// The compressed files that have no index, and are always unpacked.
import type { Wrapper } from '../wrapper.js';
import { unpacked } from './inner-file.js';
import { isDmgName, type Compressor } from './probe.js';

export function wrapperFor(kind: Compressor): Wrapper {
  return {
    unwrap(opener) {
      // A DMG that has lost its end may be a row of streams too, but without the zeros that lie between them.
      const alone = kind === 'lzma' || (isDmgName(opener.name) && !opener.given);
      return unpacked(opener, kind, { alone });
    },
  };
}
