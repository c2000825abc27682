// What an archive stores about its files: their CRCs, and the digests in its manifests.
import { printable } from '../../base/text.js';
import { crcInHex, type StoredChecksum } from '../../disk/checksums.js';
import type { Disk } from '../../disk/disk.js';
import { CHUNK_NAME } from '../../wrappers/archive.js';
import { noteDamage, type Reporter } from '../../wrappers/opener.js';
import type { ArchiveFile, Chunk } from '../../wrappers/wrapper.js';
import type { OpenArchive } from './index.js';
import { listedDigests } from './manifests.js';

/** The files that the disk is read from, by their paths. */
export type UsedFiles = ReadonlyMap<string, { file: ArchiveFile; source: Disk }>;

/** A file, or one chunk of it. */
interface DigestSubject {
  path: string;
  file: ArchiveFile;
  chunk?: Chunk;
}

async function locate(archive: OpenArchive, paths: string[]): Promise<DigestSubject | undefined> {
  for (const path of paths) {
    const found = await archive.find(path);
    if (found) return found;
    const [, name, number] = CHUNK_NAME.exec(path) ?? [];
    const whole = name === undefined ? undefined : await archive.find(name);
    const chunk = whole?.file.chunks?.[Number(number)];
    if (chunk) return { ...whole, chunk };
  }
  return undefined;
}

/** `ofOtherDisks` are files that are checked with their own disk. */
export async function checksumsIn(
  archive: OpenArchive,
  reporter: Reporter,
  used: UsedFiles,
  ofOtherDisks: ReadonlySet<string>,
): Promise<StoredChecksum[]> {
  const checksums: StoredChecksum[] = [];
  for (const [path, { file, source }] of used) {
    if (file.crc32 === undefined) continue;
    const checkedOnOpen = file.head !== undefined;
    checksums.push({
      name: `member ${path}`,
      algorithm: 'crc32',
      stored: crcInHex(file.crc32),
      source,
      checkedOnOpen,
    });
  }
  for (const { manifest, paths, algorithm, stored, mayBeAbsent } of await listedDigests(archive)) {
    const covered = await locate(archive, paths);
    if (!covered) {
      if (!mayBeAbsent) noteDamage(reporter, printable(`${manifest} lists ${paths[0]}, which is missing`));
      continue;
    }
    const { path, chunk } = covered;
    const listed = { name: `member ${paths[0]}`, algorithm, stored };
    const source = used.get(path)?.source;
    const { file } = chunk ?? covered;
    if (source)
      checksums.push({
        ...listed,
        source,
        ranges: chunk && (() => [{ offset: chunk.offset, length: file.size }]),
      });
    else if (!ofOtherDisks.has(path))
      checksums.push({ ...listed, length: file.size, open: () => file.open() });
  }
  return checksums;
}
