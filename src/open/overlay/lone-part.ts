// An overlay may have been made on one file alone, which is recognised as a part of a larger disk.
import { alignUp, SECTOR } from '../../base/units.js';
import { parseName } from '../../sources/json-name.js';
import { fileNameOf } from '../../sources/location.js';
import { formatToOpen } from '../backing/record.js';
import { peekAtOverlay } from '../backing/store-record.js';
import type { OpenLayer } from '../chain.js';
import { stepsOf } from '../format-names.js';
import { firstLayersOf, type InputStack } from '../inputs.js';

const JOINING = ['split', 'parallels-disk'];

const joins = (format: string): boolean => stepsOf(format).some((step) => JOINING.includes(step));

/** Whether the overlay's base is to be recognised by the first rules. */
export async function asksForFirstRules(overlayPath: string): Promise<boolean | undefined> {
  return (await peekAtOverlay(overlayPath))?.record?.firstRules;
}

/** `image`, or its first file alone if that is what the overlay was made on. `reopen` opens the same in another format. */
export async function asOverlayKnowsIt(
  overlayPath: string,
  image: OpenLayer,
  reopen: (format: string) => Promise<OpenLayer>,
): Promise<OpenLayer> {
  const [input = image, ...others] = image.inputs ?? [];
  const { size, record } =
    (others.length === 0 && joins(input.format) && (await peekAtOverlay(overlayPath))) || {};
  if (!record || fileNameOf(parseName(record.name).location) !== fileNameOf(image.location)) return image;
  if (!record.stack) {
    const format = formatToOpen(record);
    return format && !joins(format) ? reopen(format) : image;
  }
  // The record of a cut has no format unless one was given, so the size has to tell.
  const fits = ({ disk }: OpenLayer): boolean => alignUp(disk.size, SECTOR) === size;
  if (fits(image)) return image;
  const alone = await reopen(input.format === 'split' ? 'raw' : 'parallels').catch(() => undefined);
  return alone && fits(alone) ? alone : image;
}

/** The stack as an overlay records it. A parent of unknown format may lead to no other file, so a joined input names its own. */
export function withJoinedFormats(stack: InputStack, { inputs: layers = [] }: OpenLayer): InputStack {
  const firsts = firstLayersOf(stack.inputs, layers);
  const inputs = stack.inputs.map((input, index) => {
    const layer = firsts[index];
    return layer && joins(layer.format) ? { ...input, format: layer.format } : input;
  });
  return { ...stack, inputs };
}
