import { readFileSync } from 'node:fs';
import { projectFile } from '../boot/machine.js';

/** By heading, the blocks of commands in docs/virtualbox.md. */
export function guideSections() {
  const [, ...sections] = readFileSync(projectFile('docs/virtualbox.md'), 'utf8').split(/^## /m);
  const blocksOf = (text) => [...text.matchAll(/^```sh\n(.*?)^```/gms)].map(([, block]) => block);
  return new Map(sections.map((text) => [text.split('\n')[0], blocksOf(text)]));
}
