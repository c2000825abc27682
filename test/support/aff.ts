// AFF files segment by segment, for shapes that AFFLIB's tools take too long to make.
export const AFF_SIGNATURE = Buffer.from('AFF10\r\n\0');

const be32 = (...values) => Buffer.from(Uint32Array.from(values).buffer).swap32();

export function affSegment(name, data = Buffer.alloc(0), argument = 0) {
  const head = [Buffer.from('AFF\0'), be32(name.length, data.length, argument), Buffer.from(name)];
  return Buffer.concat([...head, data, Buffer.from('ATT\0'), be32(24 + name.length + data.length)]);
}
