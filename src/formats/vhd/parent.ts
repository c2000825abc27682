// A differencing VHD names its parent in its header and in up to eight locators, and knows it by UUID.
import { readBytes } from '../../disk/io.js';
import { KiB } from '../../base/units.js';
import type { Image, Opener } from '../format.js';
import { hasMagic } from '../../disk/sample.js';
import { guidText } from '../../base/guid.js';
import { parentPaths } from '../parent-paths.js';
import { parentByUuid, type Identity } from '../parent-search.js';
import { decode, recordedText, type RecordedName } from '../../base/encodings.js';
import { readingsOf } from '../../wrappers/names.js';
import { FOOTER, FOOTER_MAGIC, LOCATOR, type Header } from './layout.js';
import { endFooter } from './probe.js';

/** Windows' longest path, in UTF-16. */
const MAX_LOCATOR_BYTES = 64 * KiB;

/** Writers disagree on the byte order. Any path has ASCII in it, and its zero bytes tell. */
function utf16(bytes: Buffer): RecordedName {
  const lean = bytes.reduce((sum, byte, index) => (byte ? sum : sum + (index % 2 ? 1 : -1)), 0);
  return { text: decode(bytes, lean < 0 ? 'utf-16be' : 'utf-16le').split('\0')[0]! };
}

function inCodePage(bytes: Buffer): RecordedName {
  const { text, nameOf } = recordedText(bytes);
  return nameOf(text);
}

function fileUrl(bytes: Buffer): string {
  const path = bytes.toString().replace(/^file:\/\/(localhost)?/, '');
  return path.replace(/(%[0-9a-f]{2})+/gi, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString());
}

/** By platform code, relative ones first. */
const DECODERS: Record<string, (bytes: Buffer) => RecordedName> = {
  W2ru: utf16,
  Wi2r: inCodePage,
  MacX: (bytes) => ({ text: fileUrl(bytes).split('\0')[0]! }),
  W2ku: utf16,
  Wi2k: inCodePage,
};

async function recordedPaths(opener: Opener, header: Header): Promise<string[]> {
  const { file } = opener;
  const paths = [];
  for (const [code, nameIn] of Object.entries(DECODERS)) {
    for (let at = 0; at < header.locators.length; at += LOCATOR.size) {
      const { platform, length, offset } = LOCATOR.read(header.locators, at);
      // A damaged locator is passed over: the UUID decides, whichever name leads to the parent.
      const sound = length <= MAX_LOCATOR_BYTES && Number(offset) + length <= file.size;
      if (platform.toString('latin1') !== code || !sound) continue;
      paths.push(nameIn(await readBytes(file, Number(offset), length, 'a parent locator')));
    }
  }
  return [...paths, utf16(header.parentName)].flatMap((name) => readingsOf(name, opener)).filter(Boolean);
}

/** A fixed VHD has its footer only at the end, and a truncated one only at the start. */
async function identityOf(opener: Opener, path: string): Promise<Identity | undefined> {
  const tail = await opener.peek(path, FOOTER.size, 'end');
  if (tail?.length !== FOOTER.size) return undefined;
  const bytes = endFooter({ tail, size: tail.length })?.bytes ?? (await opener.peek(path, FOOTER.size));
  return bytes?.length === FOOTER.size && hasMagic(bytes, FOOTER_MAGIC)
    ? { uuid: guidText(FOOTER.read(bytes).uuid) }
    : undefined;
}

export async function openParent(opener: Opener, header: Header): Promise<Pick<Image, 'parent' | 'backing'>> {
  const uuid = guidText(header.parentUuid);
  const recorded = await recordedPaths(opener, header);
  const name = recorded[0] ?? `{${uuid}}`;
  const wanted = {
    format: 'vhd',
    fileName: /\.a?vhd$/i,
    uuid,
    identify: (path: string) => identityOf(opener, path),
  };
  const parent = await opener.parent(
    parentByUuid(opener, wanted, await parentPaths(opener, recorded), recorded[0]),
  );
  return { parent, backing: { name, format: 'vhd' } };
}
