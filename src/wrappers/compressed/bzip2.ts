import type { InnerFile, WrapperOpener } from '../wrapper.js';
import { unpacked } from './inner-file.js';

export function unwrap(opener: WrapperOpener): Promise<InnerFile> {
  return unpacked(opener, 'bzip2');
}
