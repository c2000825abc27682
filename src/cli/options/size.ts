import { InvalidArgumentError } from 'commander';
import { misuse } from '../../disk/error.js';

const SUFFIXES = 'bkmgtpe';

/** A size as qemu-img takes it: `512`, `64k`, `1.5G`, `0x1000`. `10 GiB` and `10GB` mean 10G too. */
export function parseSize(text: string): number {
  const [, number, suffix = 'b'] =
    /^(0x[\da-f]+|\d+(?:\.\d*)?|\.\d+) ?(?:([kmgtpe])(?:i?b)?|b)?$/i.exec(text.trim()) ?? [];
  const exact = Number(number) * 1024 ** SUFFIXES.indexOf(suffix.toLowerCase());
  const size = suffix === 'b' ? exact : Math.round(exact);
  if (Number.isSafeInteger(size)) return size;
  throw new InvalidArgumentError(
    `${text} is no size: give bytes, or a number with k, M, G, T or P, below 8 PiB.`,
  );
}

/** The same for a size that commander does not parse for us. */
export function sizeFrom(text: string): number {
  try {
    return parseSize(text);
  } catch (error) {
    throw misuse((error as Error).message);
  }
}
