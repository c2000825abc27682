import { openDeflated } from '../../codecs/stream/checkpoints.js';
import type { InnerFile, WrapperOpener } from '../wrapper.js';
import { innerFile } from './inner-file.js';

/** The size in a gzip trailer is of no use: it wraps at 4 GiB, and speaks of the last member alone. */
export async function unwrap(opener: WrapperOpener): Promise<InnerFile> {
  const file = await openDeflated(opener.unpacking, { name: 'gzip', stored: opener.file, method: 'gzip' });
  return innerFile(opener, 'gzip', file);
}
