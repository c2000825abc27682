// Whether an .hds file that was named by itself is less than its disk.
import { posix } from 'node:path';
import { readBytes } from '../../disk/io.js';
import type { Opener } from '../format.js';
import type { Candidate, Objection } from '../../wrappers/candidate.js';
import { MAX_DOCUMENT, parseXml } from '../../codecs/xml.js';
import { descriptorOf, isEncrypted, snapshotChain, storagesOf } from './descriptor.js';
import { DESCRIPTOR_NAME, IMAGE_NAME, TOP_GUID } from './layout.js';

const ADVICE = `for the whole disk, name its .hdd folder or ${DESCRIPTOR_NAME}`;

/** Nothing if the descriptor is damaged, or is not this image's. */
function describedAs(name: string, bytes: Buffer): { images: number; encrypted: boolean } | undefined {
  try {
    const root = parseXml(bytes, 'the descriptor');
    const images = storagesOf(root).flatMap((storage) => storage.images);
    const listed = images.some(({ path }) => posix.basename(path) === name);
    return listed ? { images: images.length, encrypted: isEncrypted(root) } : undefined;
  } catch {
    return undefined;
  }
}

/** `readBeside` gives the start of a file in the same folder, if that can be read. */
export async function doubtOfLoneImage(
  { name, list }: Pick<Opener, 'name' | 'list'>,
  readBeside: (name: string, length: number) => Promise<Buffer | undefined>,
): Promise<string | undefined> {
  const bytes = await readBeside(DESCRIPTOR_NAME, MAX_DOCUMENT);
  const described = bytes && describedAs(name, bytes);
  if (described?.encrypted) return 'this is part of an encrypted Parallels disk, and is shown encrypted';
  if (described) {
    const part = `this is only one of the ${described.images} images of a split or snapshotted Parallels disk`;
    return described.images > 1 ? `${part}; ${ADVICE}` : undefined;
  }
  const [, disk, storage, guid] = IMAGE_NAME.exec(name) ?? [];
  if (!disk) return undefined;
  const names = await list();
  const alone = names?.every((other) => other === name || IMAGE_NAME.exec(other)?.[1] !== disk);
  if (alone && storage === '0' && guid!.toLowerCase() === TOP_GUID) return undefined;
  return `by its name, this may be only one image of a split or snapshotted Parallels disk; ${ADVICE}`;
}

function readerBeside(candidate: Candidate): (name: string, length: number) => Promise<Buffer | undefined> {
  return (name, length) =>
    candidate.glance(name, (file) => readBytes(file, 0, Math.min(length, file.size), name));
}

/** A plain image has no signature, and would pass for a raw disk. */
export async function objectionToPlainImage(candidate: Candidate): Promise<Objection | undefined> {
  const reason = await doubtOfLoneImage(candidate, readerBeside(candidate));
  return reason ? { reason, shown: 'incomplete' } : undefined;
}

/** The files of the disk's current state, and those among them that lie on top. Nothing if it cannot be opened. */
function currentFiles(bytes: Buffer): { all: string[]; top: string[] } | undefined {
  try {
    const descriptor = descriptorOf(parseXml(bytes, 'the descriptor'));
    const images = descriptor.storages.flatMap((storage) => storage.images);
    const filesOf = (guids: string[]): string[] =>
      images
        .filter(({ guid }) => guids.includes(guid))
        .map(({ path }) => (posix.isAbsolute(path) ? posix.basename(path) : posix.normalize(path)));
    return { all: filesOf(snapshotChain(descriptor)), top: filesOf([descriptor.top]) };
  } catch {
    return undefined;
  }
}

/** Whether the descriptor beside the file makes it a part of the disk as it is now, and the other parts are there. */
export async function standsForDisk(candidate: Candidate): Promise<boolean> {
  const bytes = await readerBeside(candidate)(DESCRIPTOR_NAME, MAX_DOCUMENT);
  const files = bytes && currentFiles(bytes);
  if (!files || files.all.length < 2 || !files.top.includes(candidate.name)) return false;
  for (const path of files.all) if (!(await candidate.glance(path, async () => true))) return false;
  return true;
}
