import { hasMagic, type Sample } from '../../disk/sample.js';

export function probeQcow2({ head }: Sample): boolean {
  return hasMagic(head, 'QFI\xfb');
}
