import { hasMagic, type Sample } from '../format.js';

export function probeEwf({ head }: Sample): boolean {
  return hasMagic(head, 'EVF');
}
