// UUIDs as Microsoft and VirtualBox store them: the first three groups are little-endian.

export const NULL_GUID = '00000000-0000-0000-0000-000000000000';

function byteSwapped(bytes: Buffer): Buffer {
  const copy = Buffer.from(bytes);
  copy.subarray(0, 4).swap32();
  copy.subarray(4, 8).swap16();
  return copy;
}

export function guidBytes(text: string): Buffer {
  return byteSwapped(Buffer.from(text.replaceAll('-', ''), 'hex'));
}

/** For a UUID that is stored in the order of its text. */
export function uuidText(bytes: Buffer): string {
  return bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

export function guidText(bytes: Buffer): string {
  return uuidText(byteSwapped(bytes));
}
