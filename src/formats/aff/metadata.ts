// Case data and hashes, from the segments that are not pages.
import { decode, encodingsOf } from '../../base/encodings.js';
import { DIGEST_SIZES, type Evidence } from '../format.js';
import { quadOf, type Field } from './catalog.js';
import { QUAD_ARGUMENT } from './layout.js';

/** In the order to show them. Other segments follow under their own names. */
const LABELS = new Map([
  ['case_num', 'Case number'],
  ['acquisition_tecnician', 'Examiner'], // AFFLIB's spelling
  ['acquisition_notes', 'Notes'],
  ['acquisition_date', 'Acquired'],
  ['acquisition_device', 'Device'],
  ['device_manufacturer', 'Manufacturer'],
  ['device_model', 'Model'],
  ['device_sn', 'Serial number'],
  ['acquisition_commandline', 'Command line'],
  ['afflib_version', 'AFFLIB version'],
  ['image_gid', 'Image ID'],
  ['badsectors', 'Bad sectors'],
]);

/** What the image's own properties already tell. */
const UNLISTED = new Set([
  ...['badflag', 'imagesize', 'pagesize', 'segsize', 'sectorsize', 'aff_file_type'],
  ...Object.keys(DIGEST_SIZES),
]);
const LONGEST_HEX = 64;

function textOf(name: string, field: Field): string {
  const { argument, data } = field;
  if (data.length === 0) return String(argument);
  const quad = argument === QUAD_ARGUMENT ? quadOf(field) : undefined;
  if (quad !== undefined) return String(quad);
  const isText = name !== 'image_gid' && !/\0[^\0\r\n]/.test(data.toString('latin1'));
  if (isText) return decode(data, encodingsOf(data)[0]!).replace(/[\0\r\n]+$/, '');
  return data.toString('hex', 0, LONGEST_HEX) + (data.length > LONGEST_HEX ? '...' : '');
}

export function factsOf(fields: Map<string, Field>): [string, string][] {
  return [...new Set([...LABELS.keys(), ...fields.keys()])]
    .filter((name) => fields.has(name) && !UNLISTED.has(name))
    .map((name) => [LABELS.get(name) ?? name, textOf(name, fields.get(name)!)]);
}

/** AFF lists no bad sectors: it counts them, and fills each with the `badflag` pattern. */
export function evidenceOf(fields: Map<string, Field>): Evidence {
  const hashes = Object.entries(DIGEST_SIZES).flatMap(([name, length]) => {
    const data = fields.get(name)?.data;
    return data?.length === length ? [[name, data.toString('hex')] as const] : [];
  });
  return {
    hashes: Object.fromEntries(hashes),
    acquisitionErrors: [],
    unreadSectors: quadOf(fields.get('badsectors')) || undefined,
  };
}
