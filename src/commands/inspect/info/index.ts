// What an image and its chain are. A parent that cannot be opened ends the chain, and is no failure.
import { stat } from 'node:fs/promises';
import { dirname, relative } from 'node:path';
import { zeros } from '../../../disk/compose.js';
import { explain, isMisuse, type VdmountError } from '../../../base/error.js';
import { SECTOR } from '../../../base/units.js';
import type { Image, Layer } from '../../../formats/format.js';
import { readContents, type Contents } from '../../../volumes/partitions/contents.js';
import { hasDepth } from '../../../volumes/describe.js';
import type { VolumeNode } from '../../../volumes/tree.js';
import { requireKeysUsed } from '../../../open/keys.js';
import { volumesIn } from '../../../open/volume.js';
import { findGeometry, type FoundGeometry } from '../../../open/geometry.js';
import { chainOf, type OpenLayer } from '../../../open/chain.js';
import { checkChain } from '../../../open/overlay/check-chain.js';
import { openDisks } from '../../../exports/index.js';
import type { ChainOptions } from '../../../open/target.js';
import { withSession, type OpenOptions, type Session } from '../../../open/session.js';
import { showingOf } from '../../../open/shown.js';
import { detailsOf, type Details } from './details.js';
import { beside, namesOf, withoutSecrets } from './names.js';
import { findMount } from '../../mounts.js';

/** A file that holds an image, or a part of it. */
export interface FileInfo {
  /** What it is to the image, in QEMU's words: `file`, or `extents.N`. */
  role: string;
  name: string;
  /** `file`, `https`, `nbd` and so on. */
  protocol: string;
  size: number;
  diskSize?: number;
}

export interface ImageInfo extends Details, Pick<Image, 'variant' | 'blockSize' | 'facts' | 'backing'> {
  name: string;
  format: string;
  size: number;
  /** The space that its files take, if they are local. */
  diskSize?: number;
  files: FileInfo[];
  /** Where its parent is, or was looked for. */
  parentName?: string;
  /** What the guest's disk holds. Only for the top image, and only if its whole chain was opened. */
  contents?: Contents;
  /** Of the top image, if its whole chain could be opened. */
  geometry?: FoundGeometry;
  /** The tree, where it says more than `contents`. */
  volumes?: VolumeNode[];
}

export interface ChainInfo {
  /** Top first. */
  images: ImageInfo[];
  /** Why the last image's parent could not be opened. */
  failure?: VdmountError;
  /** Set if a key file has opened nothing. */
  keyFailure?: VdmountError;
}

interface InfoOptions extends OpenOptions {
  /** Leave the parent unopened. */
  topOnly?: boolean;
  /** Ask a terminal for the keys of locked volumes. */
  volumes?: boolean;
}

/** Nobody wants to wait a minute to hear that a server is down. */
const RETRY_SECONDS = 2;
const UNOPENED: Layer = { disk: zeros(0), format: '', label: '', name: '' };

async function diskSizeOf(session: Session, labels: string[]): Promise<number | undefined> {
  let total: number | undefined;
  for (const label of labels) {
    const path = session.sources.get(label)?.path;
    if (path) total = (total ?? 0) + (await stat(path)).blocks * SECTOR;
  }
  return total;
}

/** `labels` are those of the image's files, with its own first. `name` is what the image is shown as. */
async function filesOf(session: Session, labels: string[], name: string): Promise<FileInfo[]> {
  const files: FileInfo[] = [];
  const folder = dirname(session.sources.get(labels[0]!)?.path ?? '');
  for (const [index, label] of labels.entries()) {
    const source = session.sources.get(label);
    if (!source) continue;
    const { size, path } = source;
    files.push({
      role: index === 0 ? 'file' : `extents.${index - 1}`,
      name: index === 0 ? name : path ? beside(name, relative(folder, path)) : label,
      protocol: path ? 'file' : label.slice(0, label.search(/[:+]/)),
      size,
      diskSize: await diskSizeOf(session, [label]),
    });
  }
  return files;
}

/** The one command that goes on, since it shows none of the disk. */
async function warnOfOtherBase(session: Session, top: OpenLayer): Promise<void> {
  await checkChain(session, top, { quick: true }).catch((error: unknown) => {
    session.signal.throwIfAborted();
    session.log.warn({ event: 'base-replaced' }, explain(error).message);
  });
}

export function info(name: string, options: InfoOptions = {}): Promise<ChainInfo> {
  return withSession({ ...options, retryFor: options.retryFor ?? RETRY_SECONDS }, async (session) => {
    let failure: VdmountError | undefined;
    /** The depth of the image that each file belongs to. */
    const owners = new Map<string, number>();
    let depth = 0;
    const wantsVolumes = Boolean(options.volumes || options.with?.length || options.volume !== undefined);
    const needsDisk = wantsVolumes || options.addMbr;
    const descend = (step: number): void => {
      for (const label of [...session.sources.keys()].slice(owners.size)) owners.set(label, depth);
      depth += step;
    };
    const viaParent: ChainOptions['viaParent'] = async (open) => {
      if (options.topOnly && !needsDisk) return UNOPENED;
      descend(1);
      try {
        return await open();
      } catch (error) {
        session.signal.throwIfAborted();
        if (isMisuse(error) || needsDisk) throw error;
        failure = explain(error);
        return UNOPENED;
      } finally {
        descend(-1);
      }
    };
    const mounted = (await (await findMount(session, name, options))?.open())?.layer;
    const request = { image: name, options: { ...options, viaParent, luksFile: 'stored' as const } };
    const disks = mounted
      ? undefined
      : await openDisks(session, { ...request, unchecked: true, listsVolumes: true });
    const chain = chainOf(mounted ?? disks!.top);
    const addMbr = chain[0]!.addMbr ?? (options.addMbr ? {} : undefined);
    if (!mounted) descend(0);
    else
      for (const [index, { label, files }] of chain.entries())
        for (const file of files?.keys() ?? [label]) owners.set(file, index);

    const names = namesOf(mounted?.label ?? name, chain);
    const images: ImageInfo[] = [];
    for (const [index, layer] of chain.entries()) {
      if (layer === UNOPENED) break;
      const { format, variant, blockSize, facts, backing, disk, label } = layer;
      const owned = [...owners].flatMap(([file, owner]) => (owner === index ? [file] : []));
      // qemu-img does not count a data file.
      const files = format === 'qcow2' ? [label] : owned;
      images.push({
        ...{ name: names[index]!, parentName: names[index + 1], size: disk.size },
        ...{ format, variant, blockSize, facts },
        backing: backing && { ...backing, name: withoutSecrets(backing.name) },
        diskSize: await diskSizeOf(session, files),
        files: await filesOf(session, files, names[index]!),
        ...(await detailsOf(layer, names[index]!).catch((error: unknown) => {
          throw explain(error, { image: label });
        })),
      });
    }
    let keyFailure: VdmountError | undefined;
    if (!chain.some((layer) => layer === UNOPENED)) {
      if (!mounted) await warnOfOtherBase(session, chain[0]!);
      const nodes = await (disks?.volumes() ??
        volumesIn(session, { name: chain.at(-1)!.name, layer: mounted! }, []));
      images[0]!.contents = options.volume === undefined ? nodes[0]!.contents : await readContents(chain[0]!);
      if (wantsVolumes || hasDepth(nodes)) images[0]!.volumes = nodes;
      keyFailure = await requireKeysUsed(session, nodes).then(() => undefined, explain);
      const shown = addMbr && (await showingOf(session, { ...chain[0]!, addMbr })).layer;
      if (shown) Object.assign(images[0]!, { size: shown.disk.size, contents: await readContents(shown) });
      images[0]!.geometry = await findGeometry(
        (shown ?? chain[0]!).disk,
        shown ? [shown] : chain,
        session.log,
      );
    }
    session.signal.throwIfAborted();
    return { images, failure, keyFailure };
  });
}
