import { readFileSync, writeFileSync } from 'node:fs';
import { readHeader } from '../../src/formats/qcow2/metadata/header.js';
import { MemoryDisk } from '../support/memory-disk.js';

export const headerOf = async (path) => (await readHeader(new MemoryDisk(readFileSync(path)))).header;

export function patch(path, change) {
  const bytes = readFileSync(path);
  change(bytes);
  writeFileSync(path, bytes);
}
