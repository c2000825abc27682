import { hasMagic, type Sample } from '../format.js';

export function probeAff({ head }: Sample): boolean {
  return hasMagic(head, 'AFF10');
}
