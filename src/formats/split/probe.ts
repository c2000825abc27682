import type { Sample } from '../format.js';

export function probeSplit({ name }: Sample): boolean {
  return /\.00[01]$/.test(name);
}
