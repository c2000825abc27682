import { silentLog } from '../../src/base/report.js';
import { openImage } from '../../src/index.js';
import { expectBytes, readRange } from './data.js';

/** Opens an image, checks its bytes, and returns the warnings that opening gave. */
export async function warningsFor(name, expected, options = {}) {
  const warnings = [];
  const log = { ...silentLog, warn: (_, message) => warnings.push(message) };
  const image = await openImage(name, { ...options, log });
  expectBytes(await readRange(image).finally(() => image.close()), expected, name);
  return warnings;
}
