// Changes what an image records of its external data file. The file itself is not touched.
import { misuse } from '../../../base/error.js';
import { AUTOCLEAR, EXTENSION } from '../layout.js';
import { hasFeature, withExtension } from '../metadata/header.js';
import type { Draft } from './draft.js';

export function amendDataFile(draft: Draft, { name, raw }: { name?: string; raw?: boolean }): void {
  if (raw && !(draft.header.autoclear & AUTOCLEAR.rawDataFile))
    throw misuse('data_file_raw can only be turned on for a new image; convert this one');
  if (raw === false) draft.set({ autoclear: draft.header.autoclear & ~AUTOCLEAR.rawDataFile });
  if (name === undefined) return;
  if (!hasFeature(draft.header, 'dataFile'))
    throw misuse('data_file can only be changed in an image that has one; convert this one');
  if (name === '') throw misuse('data_file needs a file name');
  draft.header = withExtension(draft.header, EXTENSION.dataFile, Buffer.from(name));
}
