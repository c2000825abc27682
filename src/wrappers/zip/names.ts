// An entry's name, from its bytes.
import { isUtf8 } from 'node:buffer';
import { crc32 } from 'node:zlib';

const CP437_UPPER_HALF =
  'ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐' +
  '└┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■\u00a0';
const UNICODE_PATH = { crc: 1, name: 5 };

/**
 * Many writers store UTF-8 and do not set the flag for it, and text in code page 437 is hardly ever valid UTF-8.
 * `unicodePath` is Info-ZIP's extra field, which holds only while it has the name's CRC.
 */
export function decodeName(name: Buffer, unicodePath?: Buffer): string {
  if (unicodePath && unicodePath.length > UNICODE_PATH.name) {
    if (unicodePath.readUInt32LE(UNICODE_PATH.crc) === crc32(name))
      return unicodePath.toString('utf8', UNICODE_PATH.name);
  }
  if (isUtf8(name)) return name.toString();
  return name
    .toString('latin1')
    .replace(/[\x80-\xff]/g, (byte) => CP437_UPPER_HALF[byte.charCodeAt(0) - 0x80]!);
}
