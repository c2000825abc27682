import { hasMagic, type Sample } from '../format.js';

export function probeQcow2({ head }: Sample): boolean {
  return hasMagic(head, 'QFI\xfb');
}
