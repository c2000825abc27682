import { sizeFrom } from '../../options/values.js';
import { flagParser } from './flags.js';

/** Commander's parser for a size. */
export const parseSize: (text: string) => number = flagParser(sizeFrom);
