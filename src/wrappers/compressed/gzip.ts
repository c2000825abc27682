import { openDeflated } from '../../codecs/stream/checkpoints.js';
import type { Disk } from '../../disk/disk.js';
import { sampleOf } from '../../disk/sample.js';
import { noteIncomplete } from '../opener.js';
import type { InnerFile, WrapperOpener } from '../wrapper.js';
import { innerFile } from './inner-file.js';

/** bgzip writes thousands of members, so a cut can well fall between two. It marks the true end with an empty one. */
const BGZF = { header: /^1f8b0804.{12}060042430200/, end: '1b0003000000000000000000' };

async function lacksEndMark(file: Disk): Promise<boolean> {
  const { head, tail } = await sampleOf(file, '');
  return BGZF.header.test(head.toString('hex', 0, 16)) && !tail.toString('hex').endsWith(BGZF.end);
}

/** The size in a gzip trailer is of no use: it wraps at 4 GiB, and speaks of the last member alone. */
export async function unwrap(opener: WrapperOpener): Promise<InnerFile> {
  const file = await openDeflated(opener.unpacking, { name: 'gzip', stored: opener.file, method: 'gzip' });
  if (await lacksEndMark(opener.file))
    noteIncomplete(opener, 'it lacks the mark that bgzip ends a file with, so it may be truncated', 'unpack');
  return innerFile(opener, 'gzip', file);
}
