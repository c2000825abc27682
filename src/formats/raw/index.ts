import { readOnly } from '../../disk/compose.js';
import type { Image, Opener } from '../format.js';

export async function open({ file }: Opener): Promise<Image> {
  return { disk: readOnly(file) };
}
