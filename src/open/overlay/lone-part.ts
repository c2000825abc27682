// An overlay may have been made on one file alone, which is recognised as a part of a larger disk.
import { readHeader } from '../../formats/qcow2/metadata/header.js';
import { openFile } from '../../sources/file/file.js';
import { parseName } from '../../sources/json-name.js';
import { fileNameOf } from '../../sources/location.js';
import { formatToOpen } from '../backing/record.js';
import { recordIn } from '../backing/store-record.js';
import type { OpenLayer } from '../chain.js';
import { stepsOf } from '../format-names.js';

const JOINING = ['split', 'parallels-disk'];

const joins = (format: string): boolean => stepsOf(format).some((step) => JOINING.includes(step));

/** The format in which the overlay knows the first file of `image` alone, if it does. Its faults are told when it is opened. */
export async function formatOfLonePart(overlayPath: string, image: OpenLayer): Promise<string | undefined> {
  const file = joins(image.format) && (await openFile(overlayPath, { lock: false }).catch(() => undefined));
  if (!file) return undefined;
  const record = await readHeader(file)
    .then(({ header }) => recordIn(header))
    .catch(() => undefined)
    .finally(() => file.close());
  const format = record && !record.stack && formatToOpen(record);
  if (!format || joins(format)) return undefined;
  return fileNameOf(parseName(record.name).location) === fileNameOf(image.location) ? format : undefined;
}
