// Opening an image for writing in place.
import { foundLike, type ResizableDisk, type WritableDisk } from '../disk/disk.js';
import { explain, misuse, VdmountError } from '../base/error.js';
import type { Opener } from '../formats/format.js';
import { openWriter, type Qcow2Writer, type WriterOptions } from '../formats/qcow2/write/writer.js';
import { openWritableFile, type WritableFile } from '../sources/file/writable-file.js';
import { describe, resolvePath, type FileLocation, type Location } from '../sources/location.js';
import type { OpenLayer } from './chain.js';
import { driverOf } from './format-names.js';
import { layerOf, openerFor } from './layer.js';
import { namedTarget, type ChainOptions, type Target } from './target.js';
import { watchOverlay } from '../sources/health/overlays.js';
import { openNamedPart } from './references/parts.js';
import { probeAt } from './probe.js';
import type { Session } from './session.js';

export type WritableLayer<D extends WritableDisk = WritableDisk> = OpenLayer & { disk: D };

export type WritableOptions = ChainOptions & { writeback?: boolean };

interface Qcow2Options extends Omit<WriterOptions, 'openData' | 'quota'> {
  /** Supplies the parent, instead of following the recorded name. */
  parent?: Opener['parent'];
}

/** The target for a qcow2 of the user's own at `path`. */
export function qcow2At(path: string): Target {
  return { location: { kind: 'file', path }, format: 'qcow2', trusted: true, children: [], options: {} };
}

/** Opens, for writing, the data file that the qcow2 at `from` names. */
export function dataOpener(session: Session, from: Location): (path: string) => Promise<WritableFile> {
  return async (path) => {
    const to = resolvePath(path, from) as FileLocation;
    const file = await openNamedPart(session, { from, to }, async (devices) =>
      session.own(await openWritableFile(to.path, { devices })),
    );
    session.sources.set(describe(to), { size: file.size, path: to.path });
    return file;
  };
}

/** Opens the qcow2 in `file` for writing. The session closes the writer before the file. */
export async function openQcow2Layer(
  session: Session,
  target: Target,
  file: ResizableDisk,
  { parent, ...options }: Qcow2Options = {},
): Promise<WritableLayer<Qcow2Writer>> {
  const from = target.location;
  const openData = dataOpener(session, from);
  try {
    const opener = openerFor(session, target, file);
    const image = await openWriter({ ...opener, parent: parent ?? opener.parent }, file, {
      ...options,
      openData,
      quota: session.quota,
    });
    const { disk } = image;
    return {
      ...layerOf(session, target, opener, 'qcow2', image),
      disk,
      keepState: (changes) => disk.keepState(changes),
    };
  } catch (error) {
    throw explain(error, { image: describe(from) });
  }
}

function rawLayer(session: Session, target: Target, file: WritableFile): WritableLayer {
  // Without `resize`: the image keeps its size, whatever is done to a view of it.
  const disk: WritableDisk = {
    size: file.size,
    read: (into, offset) => file.read(into, offset),
    extents: (offset, length) => file.extents(offset, length),
    write: (data, offset) => file.write(data, offset),
    zero: (offset, length) => file.zero(offset, length),
    flush: () => file.flush(),
    close: () => file.flush(),
  };
  return {
    ...layerOf(session, target, openerFor(session, target, file), 'raw', { disk }),
    disk: foundLike(disk, file),
  };
}

/** We write qcow2 and raw files ourselves. The rest goes through the QEMU bridge. */
export async function openWritable(
  session: Session,
  name: string,
  options: WritableOptions = {},
): Promise<WritableLayer> {
  const { writeback = false } = options;
  const target = namedTarget(session, name, options);
  const { location } = target;
  const image = describe(location);
  const readOnly = (why: string): VdmountError =>
    new VdmountError('EROFS', `${why}; use --overlay FILE to keep writes apart`, { image });
  if (location.kind === 'http' || location.kind === 's3') throw readOnly('a remote file cannot be written');
  if (location.kind === 'file') {
    const format = await probeAt(session, location, target.format);
    if (!driverOf(format)) throw readOnly(`vdmount never changes ${format} images`);
    if (format === 'raw' && !target.format) {
      if (session.options.keyFile?.length) {
        const reason =
          'only LUKS1 and encrypted qcow images are written through a key; mount it with --ephemeral';
        throw new VdmountError('EROFS', reason, { image });
      }
      throw misuse(`${image} looks like a raw disk; to write into it, say so with --in raw`);
    }
    if (format === 'raw' || format === 'qcow2') {
      const file = session.own(await openWritableFile(location.path, { devices: true }));
      session.sources.set(image, { size: file.size, path: location.path });
      watchOverlay(session, image, file);
      return format === 'raw'
        ? rawLayer(session, target, file)
        : openQcow2Layer(session, target, file, { writeback });
    }
  }
  const { openBridgedWritable } = await import('./bridge/writable.js');
  return openBridgedWritable(session, name, options);
}
