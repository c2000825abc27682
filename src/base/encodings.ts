// Text that other machines wrote in their own code pages.
import { isUtf8 } from 'node:buffer';
import { TextDecoder } from 'node:util';

/** Throws if the encoding is unknown, or the bytes are not valid in it. */
export function decodeAs(encoding: string, bytes: Buffer): string {
  const decoder = new TextDecoder(encoding, { fatal: true });
  // Unless it streams, Node 20 takes windows-1252 for Latin-1.
  return decoder.decode(bytes, { stream: true }) + decoder.decode();
}

/** For text that names no encoding, or a wrong one. Any byte is valid in windows-1252. */
export function decodeGuessing(bytes: Buffer): string {
  return isUtf8(bytes) ? bytes.toString() : decodeAs('windows-1252', bytes);
}
