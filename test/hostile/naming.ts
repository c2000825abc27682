// Images that name other files.
import { encodeHeader, readHeader, withExtension } from '../../src/formats/qcow2/metadata/header.js';
import { createQcow2 } from '../../src/formats/qcow2/create/empty.js';
import { descriptor } from '../formats/vmdk-builders.js';
import { MemoryDisk } from '../support/memory-disk.js';

export const SIZE = 8192;
const DATA_FILE = 0x44415441;

/** An empty qcow2. Each of `dataFiles` gets an extension of its own. */
export async function qcow2({ name, format, dataFiles = [], ...settings } = {}) {
  const file = new MemoryDisk(Buffer.alloc(4 * (settings.clusterSize ?? 4096)));
  await createQcow2(file, { size: SIZE, clusterSize: 4096, backing: name && { name, format }, ...settings });
  const header = withExtension((await readHeader(file)).header, DATA_FILE, undefined);
  for (const path of dataFiles) {
    header.incompatible |= 4n;
    header.extensions.push({ type: DATA_FILE, data: Buffer.from(path) });
  }
  await file.write(encodeHeader(header), 0);
  return file.bytes;
}

/** An overlay whose base is these files, end to end. */
export const overInputs = (files, format = 'raw') =>
  qcow2({
    name: 'inputs',
    format: 'vdmount-stack',
    state: { inputs: { inputs: files.map((file) => ({ format, files: [file] })) } },
  });

export const withExtent = (name) => descriptor('monolithicFlat', [`RW ${SIZE / 512} FLAT "${name}" 0`]);

export const withHint = (hint, parentCid = 'aaaa0001') =>
  descriptor('monolithicFlat', [`RW ${SIZE / 512} ZERO`], { hint, parentCid });

export const asJson = (graph) => `json:${JSON.stringify(graph)}`;
