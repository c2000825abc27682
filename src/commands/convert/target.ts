// The image that `create` and `convert` make. It gets its name only when it is complete and durable.
import { readdir, rm, stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { explain, misuse, unsupported, VdmountError } from '../../base/error.js';
import type { Geometry } from '../../disk/geometry.js';
import { pause } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import type { DiskIdentity, OverlayState } from '../../formats/format.js';
import type { AllocatingDisk, Preallocation } from '../../formats/preallocate.js';
import type { Qcow2Settings } from '../../formats/qcow2/create/empty.js';
import type { Qcow2ImageWriter, Qcow2Request } from '../../formats/qcow2/create/sequential.js';
import { exactSize, storedGeometry } from '../../formats/qcow2/metadata/state.js';
import { formatNamed, FORMATS, type FormatEntry } from '../../formats/table.js';
import type { AuditOptions } from '../../options/mount.js';
import type { FormatWriter, ImageWriter } from '../../formats/writer.js';
import { openWritableFile, type WritableFile } from '../../sources/file/writable-file.js';
import { describe, parseLocation } from '../../sources/location.js';
import { driverOf } from '../../open/format-names.js';
import { newFile, type NewFile } from '../../open/files/new-file.js';
import { ifRefused, probeAt } from '../../open/probe.js';
import { isInput, sameFile } from '../../open/files/same-file.js';
import type { StoredRecord } from '../../open/backing/record.js';
import type { Session } from '../../open/session.js';
import type { Backing } from '../backing.js';

/** What kind of image to make. */
export interface TargetSettings {
  format: string;
  backing?: Backing;
  preallocation?: Preallocation;
  qcow2?: Omit<Qcow2Settings, 'size' | 'backing' | 'state'>;
  /** The `-o` keys of other formats than raw and qcow2. */
  options?: Record<string, string>;
  /** Replace a file that is not empty, and accept a file system that cannot keep the image private. */
  force?: boolean;
  /** Asked, without `force`, before a file that is not empty is replaced. */
  mayReplace?(path: string, size: number, signal: AbortSignal): Promise<boolean>;
}

export type TargetWriter = ImageWriter & Partial<Qcow2ImageWriter>;

export interface TargetFile {
  location: string;
  size: number;
}

interface Content {
  size: number;
  geometry?: Geometry;
  sectorSize?: number;
  caseData?: Record<string, string>;
  compress?: boolean;
  /** What to record of the base. */
  base?: StoredRecord;
  /** That of the disk which the image restores. */
  identity?: DiskIdentity;
  /** Told how many bytes have been written so far. */
  onWrite?(total: number): void;
}

export function writableFormat(name: string): FormatEntry {
  const format = formatNamed(name);
  if (format?.write) return format;
  const known = FORMATS.filter(({ write }) => write).map((entry) => entry.name);
  throw misuse(`vdmount makes ${known.join(', ')} images, not ${printable(name)}`);
}

export function writerOf(format: string): Promise<FormatWriter> {
  return writableFormat(format).write!();
}

export function targetPath(name: string): string {
  const location = parseLocation(name);
  if (location.kind === 'file') return location.path;
  throw unsupported('a new image must be a local file', { image: describe(location) });
}

/** Throws if the file at `path` is one that the session reads, or may be evidence. Returns its format. */
export async function checkExpendable(session: Session, path: string): Promise<string> {
  const image = printable(path);
  if (await isInput(session, path)) {
    throw new VdmountError('EINVAL', 'it is part of the input, so it cannot be the target', { image });
  }
  const { audit } = session.options as AuditOptions;
  if (audit && (await sameFile(audit, path)))
    throw new VdmountError('EINVAL', 'it is the audit trail, so it cannot be the target', { image });
  const format = await probeAt(session, { kind: 'file', path }, undefined, { unread: true }).catch(ifRefused);
  if (format && driverOf(format)) return format;
  const reason = `it is ${format ? `an image in the format ${format}` : 'a kind of file'} that may be evidence, which vdmount never replaces`;
  throw new VdmountError('EROFS', reason, { image });
}

/** Whether there is a file to replace. Throws unless it is empty or the user agrees. It stays locked until the session ends. */
async function lockExisting(
  session: Session,
  path: string,
  { force, mayReplace }: TargetSettings,
): Promise<boolean> {
  const image = printable(path);
  const stats = await stat(path).catch(() => undefined);
  if (!stats) return false;
  if (stats.isBlockDevice())
    throw new VdmountError('EEXIST', 'this is a device; to overwrite it, use convert -n', { image });
  await checkExpendable(session, path);
  const { size } = session.own(await openWritableFile(path));
  if (size === 0 || force || (await mayReplace?.(path, size, session.signal))) return true;
  throw new VdmountError('EEXIST', 'the file exists and is not empty; to replace it, pass --force', {
    image,
  });
}

/** The file as a writer sees it. It stops on an interrupt. */
function asTarget(file: WritableFile, signal: AbortSignal, onWrite: Content['onWrite']): AllocatingDisk {
  let written = 0;
  file.expectCopy();
  return {
    get size() {
      return file.size;
    },
    async write(data, offset) {
      await pause(signal);
      file.willFill(offset, data.length);
      await file.write(data, offset);
      written += data.length;
      onWrite?.(written);
    },
    read: (into, offset) => file.read(into, offset),
    extents: (offset, length) => file.extents(offset, length),
    zero: (offset, length) => file.zero(offset, length),
    allocate: (offset, length) => file.allocate(offset, length),
    resize: (size) => file.resize(size),
    flush: () => file.flush(),
    close: async () => {},
  };
}

/** The files of one image. The first is the one that opens it, and so gets its name last. */
class NewFiles {
  readonly #files: (NewFile & { path: string; replace: boolean })[] = [];

  constructor(
    private readonly session: Session,
    private readonly settings: TargetSettings,
  ) {}

  async add(path: string): Promise<WritableFile> {
    const replace = await lockExisting(this.session, path, this.settings);
    const made = await newFile(this.session, path, { replace, force: this.settings.force });
    this.#files.push({ ...made, path, replace });
    return made.file;
  }

  /** If one cannot get its name, those that took a free name give it up again. */
  async publish(): Promise<TargetFile[]> {
    for (const { file } of this.#files) await file.flush();
    await pause(this.session.signal);
    const taken: string[] = [];
    try {
      for (const { publish, path, replace } of this.#files.toReversed()) {
        await publish();
        if (!replace) taken.push(path);
      }
    } catch (error) {
      await Promise.allSettled(taken.map((path) => rm(path)));
      throw error;
    }
    return this.#files.map(({ path, file }) => ({ location: path, size: file.size }));
  }
}

/**
 * As in QEMU, a data file's name counts from the working folder. It is recorded as it was typed if that also
 * leads to it from the image, where readers look, and otherwise in full.
 */
function dataFileName(name: string, imagePath: string): string {
  const path = resolve(name);
  if (path === imagePath) throw misuse('the data file cannot be the image itself');
  return [name, basename(name)].some((each) => resolve(dirname(imagePath), each) === path) ? name : path;
}

/** Open the inputs first, so that none of them is replaced. `fill` has to finish the writer. */
export async function makeImage(
  session: Session,
  path: string,
  settings: TargetSettings,
  { base, identity, onWrite, ...content }: Content,
  fill: (writer: TargetWriter, file: WritableFile) => Promise<void>,
): Promise<TargetFile[]> {
  const { format, preallocation, qcow2, options = {} } = settings;
  const { size, geometry } = content;
  const { createWriter } = await writerOf(format);
  const files = new NewFiles(session, settings);
  const forWriter = (file: WritableFile): AllocatingDisk => asTarget(file, session.signal, onWrite);
  const file = await files.add(path);
  const dataFile = qcow2?.dataFile && { ...qcow2.dataFile, name: dataFileName(qcow2.dataFile.name, path) };
  const kept: OverlayState = {
    ...{ ...base?.state, ...identity },
    size: exactSize(size),
    geometry: storedGeometry(geometry, size),
  };
  const state = Object.values(kept).some((value) => value !== undefined) ? kept : undefined;
  const request: Qcow2Request = {
    ...{ ...content, name: basename(path), options, preallocation, uuid: identity?.uuid },
    file: forWriter(file),
    dataFile: dataFile && forWriter(await files.add(resolve(qcow2.dataFile!.name))),
    qcow2: { ...qcow2, backing: base?.backing, state, dataFile },
    sibling: async (name) => forWriter(await files.add(join(dirname(path), name))),
    // A drop box cannot be listed.
    list: () => readdir(dirname(path)).catch(() => []),
    warn: (message) => session.log.warn({}, `${printable(path)}: ${message}`),
  };
  const writer = await createWriter(request).catch((error: unknown) => {
    throw explain(error, { image: printable(path) });
  });
  if (content.compress && !writer.pack)
    throw misuse('-c needs -O qcow2, or -O vmdk -o subformat=streamOptimized');
  await fill(writer, file);
  return files.publish();
}
