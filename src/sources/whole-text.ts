// A small text that the user names, wherever it is.
import { unsupported } from '../base/error.js';
import { decodeText } from '../base/text.js';
import { formatSize } from '../base/units.js';
import { parseLocation } from './location.js';
import { readSmallFile } from './remote/small-file.js';
import type { SourceContext } from './source.js';

export async function readText(name: string, context: SourceContext, limit: number): Promise<string> {
  const location = parseLocation(name);
  if (location.kind === 'file') return readSmallFile(location.path, limit);
  if (location.kind === 'http') {
    return decodeText(await (await import('./http/index.js')).download(location, context, limit));
  }
  if (location.kind !== 's3') throw unsupported('expected a file, or an http, https or s3 URL');
  const object = await (await import('./s3/index.js')).connectS3(location, context);
  if (object.size > limit) throw unsupported(`it is larger than ${formatSize(limit)}`);
  const bytes = Buffer.alloc(object.size);
  await object.fetch(bytes, 0, context.signal);
  return decodeText(bytes);
}
