import type { InnerFile, WrapperOpener } from '../wrapper.js';
import { inPlace, unpacked } from './inner-file.js';
import { readXzIndex } from './xz-index.js';

export async function unwrap(opener: WrapperOpener): Promise<InnerFile> {
  const index = await readXzIndex(opener.file, opener.signal);
  if (!index) return unpacked(opener, 'xz');
  return inPlace(opener, 'xz', index) ?? unpacked(opener, 'xz', { size: index.ends.at(-1) ?? 0 });
}
